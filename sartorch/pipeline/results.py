"""Results that are on disk already, and the files that go beside one."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path

from sartorch.io import record
from sartorch.io.atomic import check_output
from sartorch.io.formats import open_raster

_HOLD_MAPS = (".tif", ".tiff", ".img", ".npy", ".npz", ".mat", ".h5", ".nc", ".zarr")


def uncertainty_path(output: Path) -> Path:
    """clean_uncertainty.tif for clean.tif. It is a GeoTIFF where the result's format holds no plain maps."""
    output = output.resolve() if output.name in ("", "..") else output
    if output.suffix.lower() in _HOLD_MAPS:
        return output.with_name(f"{output.stem}_uncertainty{output.suffix}")
    return output.with_name(f"{output.name.replace('.', '_')}_uncertainty.tif")


def recorded_settings(output: Path) -> dict[str, object]:
    """How a result was made, with its format; empty if it is not there or is none of ours."""
    try:
        with closing(open_raster(output)) as result:
            recorded = record.settings(result.tags)
            return recorded and recorded | {"format": result.format}
    except (ValueError, OSError):
        return {}


def is_finished(output: Path, request: Mapping[str, object], protected: Sequence[Path]) -> bool:
    """Whether `output` is the result of `request`. One of another request is an error."""
    if not output.exists():
        return False
    check_output(output, True, protected)
    recorded = recorded_settings(output)
    if differing := [key for key, value in request.items() if recorded and recorded.get(key) != value]:
        raise ValueError(
            f"{output} exists, made with other settings ({', '.join(differing)}); "
            "pass --overwrite to replace it"
        )
    return bool(recorded)

"""Writing scenes and maps, whole or by windows."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from sartorch.names import matrix_elements
from sartorch.tiling import Window

from . import record
from .atomic import atomic_output
from .formats import choose_format, sink_class
from .georeference import Georeference
from .layout import split_matrices
from .raster import RasterSpec, Sink
from .scene import Metadata, Scene, Storage, as_pixels, numbered_channels
from .units import check_units, from_power

PathLike = str | os.PathLike[str]
Settings = Mapping[str, object]

_WITHOUT_RPCS = ("envi", "polsarpro", "dimap")
#: Formats in which bands have positions that a user may rely on.
_ORDERED = ("geotiff", "cog", "envi")


def write(
    scene: Scene,
    path: PathLike,
    overwrite: bool = False,
    settings: Settings | None = None,
    format: str | None = None,
) -> None:
    """Write a scene in its own units, atomically.

    The format is `format`, else the one that the suffix names, else the scene's own if that can be
    written, else GeoTIFF. `settings` are recorded in the file, with the version.
    """
    with create_scene(path, scene.shape, scene.metadata, overwrite, settings, format) as writer:
        writer.write(Window.whole(scene.shape), scene.pixels, scene.ancillary)


def write_map(
    values: np.ndarray,
    path: PathLike,
    georeference: Georeference | None = None,
    names: Sequence[str] = (),
    nodata: float | None = None,
    overwrite: bool = False,
    settings: Settings | None = None,
    inputs: Iterable[Path] = (),
) -> None:
    """Write real values (H, W) or (C, H, W) that are not power, such as a mask, in their own type."""
    shape = values.shape[-2], values.shape[-1]
    with create_map(path, shape, georeference, names, nodata, overwrite, settings, inputs) as writer:
        writer.write(Window.whole(shape), values)


@contextmanager
def create_scene(
    path: PathLike,
    shape: tuple[int, int],
    metadata: Metadata,
    overwrite: bool = False,
    settings: Settings | None = None,
    format: str | None = None,
    inputs: Iterable[Path] = (),
) -> Iterator[SceneWriter]:
    """Write a scene by disjoint windows. It appears at `path` once the block has covered it all.

    Neither `metadata.files` nor `inputs` are ever replaced.
    """
    format = choose_format(Path(path), metadata, format)
    with (
        atomic_output(path, overwrite, [*metadata.files, *inputs]) as staged,
        _Output(Path(path), staged, format, shape) as output,
    ):
        yield SceneWriter(output, metadata, settings)


@contextmanager
def create_map(
    path: PathLike,
    shape: tuple[int, int],
    georeference: Georeference | None = None,
    names: Sequence[str] = (),
    nodata: float | None = None,
    overwrite: bool = False,
    settings: Settings | None = None,
    inputs: Iterable[Path] = (),
) -> Iterator[MapWriter]:
    """As `write_map`, by disjoint windows."""
    format = choose_format(Path(path), Metadata(), None)
    with (
        atomic_output(path, overwrite, inputs) as staged,
        _Output(Path(path), staged, format, shape) as output,
    ):
        yield MapWriter(output, georeference or Georeference(), names, nodata, settings)


class _Output:
    """A sink that is made when the first window tells its bands, and finished only if complete."""

    def __init__(self, path: Path, staged: Path, format: str, shape: tuple[int, int]) -> None:
        self.path, self.shape = path, shape
        self._staged, self.format = staged, format
        self._stored: list[RasterSpec] = []
        self._sink: Sink | None = None
        self._written = 0

    def write(self, window: Window, planes: Sequence[np.ndarray], spec: RasterSpec) -> None:
        """Store bands (h, w), in which NaN is nodata."""
        window.check_inside(self.shape)
        bands = len((self._sink.spec if self._sink else spec).names)
        if len(planes) != bands or any(plane.shape != window.shape for plane in planes):
            raise ValueError(
                f"shape {(len(planes), *planes[0].shape)} does not fit {bands} bands of {window}"
            )
        with self._naming_errors():
            if self._sink is None:
                self._sink = sink_class(self.format)(self._staged, spec)
                self._stored = [spec.band(i) if self._sink.has_band_types else spec for i in range(bands)]
                if spec.georeference.rpcs and self.format in _WITHOUT_RPCS:
                    warnings.warn(f"{self.path} has no place for the RPCs; a .tif keeps them", stacklevel=1)
            self._sink.write(window, [_as_stored(*pair) for pair in zip(planes, self._stored, strict=True)])
        self._written += window.height * window.width

    def __enter__(self) -> _Output:
        return self

    def __exit__(self, failure: type[BaseException] | None, *details: object) -> None:
        try:
            if failure is None:
                total = self.shape[0] * self.shape[1]
                if self._sink is None or self._written < total:
                    raise ValueError(f"{self.path}: {self._written} of {total} pixels were written")
                with self._naming_errors():
                    self._sink.finish()
        finally:
            if self._sink:
                self._sink.close()

    @contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(f"cannot write {self.path}: {error.strerror or error}") from error


class SceneWriter:
    """Turns windows of linear power into the stored bands of a scene."""

    def __init__(self, output: _Output, metadata: Metadata, settings: Settings | None) -> None:
        self._output, self._metadata, self._settings = output, metadata, settings

    def write(
        self,
        window: Window,
        pixels: np.ndarray,
        ancillary: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        """Write intensities (C, h, w) or matrices (h, w, D, D), with NaN as nodata."""
        metadata, pixels = self._metadata, as_pixels(pixels)
        dtype = np.dtype(np.float64 if pixels.real.dtype == np.float64 else np.float32)
        fill = _storable(metadata.nodata, dtype)
        basis = (metadata.basis or "C") if pixels.ndim == 4 else None
        units = "intensity" if basis else check_units(metadata.units)
        count = pixels.shape[-1 if basis else 0]
        named = len(set(metadata.channels)) == count
        channels = metadata.channels if named else numbered_channels(count)

        power, other = _split(pixels, basis, channels)
        bands = {name: _clear_of(from_power(plane, units), fill) for name, plane in power.items()}
        bands |= other | dict(ancillary or {})
        default = [e.name for e in matrix_elements(basis, count)] if basis else list(channels)
        order = [name for name in metadata.storage.band_order if name in bands]
        # SNAP takes the elements of a matrix by their positions.
        if len(order) != len(bands) or (
            basis and (metadata.format not in _ORDERED or self._output.format == "dimap")
        ):
            order = [*default, *(ancillary or {})]

        tags = {key: text for key, text in metadata.tags.items() if _is_inherited(key)}
        spec = RasterSpec(
            shape=self._output.shape,
            names=tuple(order),
            dtype=dtype,
            nodata=fill,
            units=tuple(units if name in power else "" for name in order),
            basis=basis,
            georeference=metadata.georeference,
            tags=tags | record.make(self._settings, units, channels if named else (), basis),
            storage=metadata.storage,
        )
        self._output.write(Window(*window), [bands[name] for name in order], spec)


class MapWriter:
    """Writes windows of plain values."""

    def __init__(
        self,
        output: _Output,
        georeference: Georeference,
        names: Sequence[str],
        nodata: float | None,
        settings: Settings | None,
    ) -> None:
        self._output, self._georeference = output, georeference
        self._names, self._nodata, self._settings = tuple(names), nodata, settings

    def write(self, window: Window, values: np.ndarray) -> None:
        """Write real (h, w) or (C, h, w). Booleans become 0 and 1, and NaN becomes nodata."""
        if values.dtype.kind not in "buif":
            raise ValueError(f"a map holds real values, not {values.dtype}")
        planes = values.reshape(-1, *values.shape[-2:])
        planes = planes.astype(np.uint8) if planes.dtype == bool else planes
        nodata = self._nodata
        if planes.dtype.kind == "f":
            nodata = _storable(nodata, planes.dtype)
        spec = RasterSpec(
            shape=self._output.shape,
            names=self._names or numbered_channels(len(planes)),
            dtype=planes.dtype,
            nodata=nodata,
            units=("",) * len(planes),
            georeference=self._georeference,
            tags=record.make(self._settings),
            storage=Storage(dtype=planes.dtype.name),
        )
        self._output.write(Window(*window), list(planes), spec)


def _split(
    pixels: np.ndarray, basis: str | None, channels: Sequence[str]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The planes that are power, and those that are cross terms, by name."""
    if basis is None:
        return dict(zip(channels, pixels, strict=True)), {}
    elements = matrix_elements(basis, len(channels))
    planes = split_matrices(elements, pixels)
    power = {element.name: plane for element, plane in zip(elements, planes, strict=True) if not element.part}
    if (absent := ~np.isfinite(sum(power.values()))).any():
        planes[:, absent] = np.nan
    return power, {
        element.name: plane for element, plane in zip(elements, planes, strict=True) if element.part
    }


def _as_stored(plane: np.ndarray, spec: RasterSpec) -> np.ndarray:
    fill = spec.nodata or 0
    if (
        plane.dtype.kind == "f"
        and (gaps := np.isnan(plane)).any()
        and not (np.isnan(fill) and spec.dtype.kind == "f")
    ):
        plane = np.where(gaps, 0 if np.isnan(fill) else fill, plane)
    return plane.astype(spec.dtype, copy=False)


def _storable(nodata: float | None, dtype: np.dtype) -> float:
    if nodata is None or abs(nodata) > float(np.finfo(dtype).max):
        return float("nan")
    return float(dtype.type(nodata))


def _clear_of(plane: np.ndarray, fill: float) -> np.ndarray:
    """`plane`, with infinities as NaN, and data that would read as nodata moved by a millionth."""
    if (infinite := np.isinf(plane)).any():
        plane = np.where(infinite, np.nan, plane)
    if np.isnan(fill) or not (clashing := plane == fill).any():
        return plane
    return np.where(clashing, fill * (1 - 1e-6) if fill else np.finfo(np.float32).tiny, plane)


def _is_inherited(key: str) -> bool:
    """Whether a tag of the source is still true of a result."""
    stale = ("STATISTICS_", "TIFFTAG_MINSAMPLE", "TIFFTAG_MAXSAMPLE", record.PREFIX)
    packing = ("scale_factor", "add_offset", "_fillvalue", "unit", "units", "unittype", "data_units")
    return not key.upper().startswith(stale) and key.lower().rpartition("#")[2] not in packing

"""The wake of one ship, from a scene to JSON and an overlay."""

import json
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sartorch import io
from sartorch.io.reading import SceneReader, Source
from sartorch.io.units import UnknownUnits
from sartorch.metrics.pictures.files import save_picture
from sartorch.metrics.pictures.inverse import wake_overlay
from sartorch.pipeline.inverse.outputs import staged_picture
from sartorch.tasks.arrays import to_tensor
from sartorch.tasks.wakes import Wake, detect_wakes, search_area
from sartorch.tasks.wakes.grey import as_brightness


@dataclass(frozen=True)
class WakeReport:
    """The wake in the scene's rows and columns, the JSON that was written, and what the reader decided."""

    wake: Wake
    text: str
    outputs: tuple[Path, Path]
    notes: tuple[str, ...]


def detect_wakes_file(
    source: Source,
    output: str | os.PathLike[str],
    ship: tuple[float, float] | None = None,
    *,
    radius: int | None = None,
    reading: io.ReadOptions | None = None,
    picture: Path | None = None,
    overwrite: bool = False,
    **options: Any,
) -> WakeReport:
    """Search the window around a ship, with the ``options`` of :func:`sartorch.detect_wakes`.

    The overlay goes to ``picture``, or else beside the JSON.
    """
    output = Path(output)
    overlay = picture or output.with_suffix(".png")
    if output.suffix.lower() == ".png" and not picture:
        output, overlay = output.with_suffix(".json"), output
    reader, units = _open(source, reading or io.ReadOptions())
    with reader:
        (row, column), reach = search_area(reader.shape, ship, radius)
        # With no position, the search may move to a masked ship that lies off the centre.
        margin = reach + 1 if ship else 2 * reach + 1
        window = io.Window(round(row), round(column), 1, 1).grown(margin, reader.shape)
        scene = reader.read(window)
    files, power = scene.metadata.files, scene.intensities.sum(0)
    position = ship and (row - window.row, column - window.column)
    with (
        staged_picture(overlay, output, overwrite, files) as staged_overlay,
        io.atomic_output(output, overwrite, files) as staged,
    ):
        found = detect_wakes(power, position, radius=reach, **options)
        save_picture(wake_overlay(as_brightness(to_tensor(power, "cpu")), found), staged_overlay or overlay)
        wake = found.shifted(window.row, window.column)
        report = _on_the_map(found, scene.georeference, wake.as_dict() | {"overlay_window": list(window)})
        text = json.dumps(report, indent=2)
        staged.write_text(text + "\n", encoding="utf-8")
    return WakeReport(wake, text, (output, overlay), (f"units: {units}", *scene.metadata.notes))


def _open(source: Source, reading: io.ReadOptions) -> tuple[SceneReader, str]:
    """The scene, and its units in words. The search needs only contrast, so it can do without them."""
    try:
        reader = io.open_scene(source, options=reading)
    except ValueError as error:
        if not isinstance(error.__cause__, UnknownUnits):
            raise
        as_stored = replace(reading, units="intensity")
        return io.open_scene(source, options=as_stored), "unknown, taken as grey levels"
    return reader, f"{reader.metadata.units} ({reader.metadata.units_reason})"


def _on_the_map(wake: Wake, place: io.Georeference, report: dict[str, Any]) -> dict[str, Any]:
    if place.transform:
        matrix = np.reshape(place.transform, (2, 3))
        report["crs"] = place.crs
        for entry, arm in zip(report["arms"], wake.candidates, strict=True):
            entry["map"] = [(matrix @ (c + 0.5, r + 0.5, 1)).tolist() for r, c in (arm.start, arm.end)]
    return report

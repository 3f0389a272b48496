"""sartorch wakes"""

import json
from pathlib import Path
from typing import Annotated

import typer

from sartorch.cli._inverse import Scenes, Strength, for_each_scene, parse_pair, staged_picture
from sartorch.cli._options import Device, Json, Output, Overwrite, Units
from sartorch.cli._reading import Bands, Dataset, Nodata, read_options


def command(
    inputs: Scenes,
    output: Output,
    ship: Annotated[
        str | None, typer.Option(metavar="ROW,COLUMN", help="The ship's pixel. By default the centre.")
    ] = None,
    radius: Annotated[
        int | None,
        typer.Option(help="How far to follow the arms. By default half the image, up to 512 pixels."),
    ] = None,
    ship_radius: Annotated[float | None, typer.Option(help="Pixels to mask around the ship.")] = None,
    threshold: Annotated[float, typer.Option(help="Standard deviations that confirm a wake.")] = 5.0,
    penalty: Annotated[str, typer.Option(help="cauchy, l1, gmc, tv or none.")] = "cauchy",
    strength: Strength = 1.0,
    picture: Annotated[
        Path | None, typer.Option(help="Where to write the overlay. By default beside the JSON, as .png.")
    ] = None,
    as_json: Json = False,
    units: Units = None,
    device: Device = None,
    overwrite: Overwrite = False,
    bands: Bands = None,
    dataset: Dataset = None,
    nodata: Nodata = None,
) -> None:
    """Find the turbulent, narrow-V and Kelvin arms of a ship's wake, and write them as JSON and an overlay.

    Several bands are summed. With several scenes, OUTPUT is a folder.

    Example: sartorch wakes chip.tif -o wake.json --ship 350,350
    """
    import numpy as np

    from sartorch import io
    from sartorch.metrics.pictures.files import save_picture
    from sartorch.metrics.pictures.inverse import wake_overlay
    from sartorch.tasks.wakes import detect_wakes, search_area

    reading = read_options(units, bands, dataset, nodata, None)
    position = None if ship is None else parse_pair(ship, "--ship", "a row and a column")

    def process(source: Path, result: Path) -> None:
        overlay = picture or result.with_suffix(".png")
        if result.suffix.lower() == ".png" and not picture:
            result, overlay = result.with_suffix(".json"), result
        with io.open_scene(source, options=reading) as reader:
            (row, column), reach = search_area(reader.shape, position, radius)
            window = io.Window(round(row), round(column), 1, 1).grown(reach + 1, reader.shape)
            scene = reader.read(window)
        files, power = scene.metadata.files, scene.intensities.sum(0)
        with (
            staged_picture(overlay, result, overwrite, files) as staged_overlay,
            io.atomic_output(result, overwrite, files) as staged,
        ):
            wake = detect_wakes(
                power,
                (row - window.row, column - window.column),
                radius=reach,
                ship_radius=ship_radius,
                threshold=threshold,
                penalty=None if penalty == "none" else penalty,
                strength=strength,
                device=device,
            )
            save_picture(wake_overlay(power, wake), staged_overlay or overlay)
            report = wake.shifted(window.row, window.column).as_dict()
            report["overlay_window"] = list(window)
            if scene.georeference.transform:
                matrix = np.reshape(scene.georeference.transform, (2, 3))
                report["crs"] = scene.georeference.crs
                for entry, arm in zip(report["arms"], wake.candidates, strict=True):
                    entry["map"] = [
                        (matrix @ (c + 0.5, r + 0.5, 1)).tolist() for r, c in (arm.start, arm.end)
                    ]
            text = json.dumps(report, indent=2)
            staged.write_text(text + "\n", encoding="utf-8")
        if as_json:
            typer.echo(text)
            return
        typer.echo(f"{source} -> {result}, {overlay}")
        typer.echo(f"  heading {wake.heading:.0f} degrees from up" if wake.detected else "  no wake")
        for arm in wake.arms.values():
            typer.echo(f"  {arm.name}: bearing {arm.bearing:g}, {arm.contrast:+.0%}, score {arm.score:.1f}")
        for note in (f"units: {scene.units} ({scene.metadata.units_reason})", *scene.metadata.notes):
            typer.echo(f"  {note}")

    for_each_scene(inputs, output, reading, picture, process, ".json")

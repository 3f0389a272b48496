"""sartorch wakes"""

from pathlib import Path
from typing import Annotated

import typer

from sartorch.cli._inverse import Scenes, Strength, for_each_scene, parse_pair
from sartorch.cli._options import Device, Json, Output, Overwrite, Units
from sartorch.cli._reading import Bands, Calibrate, Dataset, Nodata, Offset, Scale, read_options


def command(
    inputs: Scenes,
    output: Output,
    ship: Annotated[
        str | None,
        typer.Option(metavar="ROW,COLUMN", help="The ship's pixel. By default its mask, or the centre."),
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
    scale: Scale = None,
    offset: Offset = None,
    calibrate: Calibrate = None,
) -> None:
    """Find the turbulent, narrow-V and Kelvin arms of a ship's wake, and write them as JSON and an overlay.

    Any grey image will do, and bands are summed. With several scenes, OUTPUT is a folder.

    Example: sartorch wakes chip.tif -o wake.json --ship 350,350
    """
    from sartorch.pipeline.inverse.wakes import detect_wakes_file

    reading = read_options(units, bands, dataset, nodata, None, scale, offset, calibrate)
    position = None if ship is None else parse_pair(ship, "--ship", "a row and a column")

    def process(source: Path, result: Path) -> None:
        report = detect_wakes_file(
            source,
            result,
            position,
            radius=radius,
            reading=reading,
            picture=picture,
            overwrite=overwrite,
            ship_radius=ship_radius,
            threshold=threshold,
            penalty=None if penalty == "none" else penalty,
            strength=strength,
            device=device,
        )
        if as_json:
            typer.echo(report.text)
            return
        wake = report.wake
        typer.echo(f"{source} -> {report.outputs[0]}, {report.outputs[1]}")
        found = f"heading {wake.heading:.0f} degrees from up" if wake.detected else "no wake"
        typer.echo(f"  ship at row {wake.ship[0]:.0f}, column {wake.ship[1]:.0f}: {found}")
        for arm in wake.arms.values():
            typer.echo(f"  {arm.name}: bearing {arm.bearing:g}, {arm.contrast:+.0%}, score {arm.score:.1f}")
        for note in report.notes:
            typer.echo(f"  {note}")

    for_each_scene(inputs, output, reading, picture, process, ".json")

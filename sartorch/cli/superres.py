"""sartorch superres"""

from pathlib import Path
from typing import Annotated, Any

import typer

from sartorch.cli._inverse import Picture, Scenes, Strength, for_each_scene, staged_picture
from sartorch.cli._options import Device, Output, Overwrite, Units
from sartorch.cli._reading import Bands, Dataset, Nodata, read_options

_GRIDS = "footprint keeps the bounds, centres the pixel centres. By default footprint if georeferenced."


def command(
    inputs: Scenes,
    output: Output,
    factor: Annotated[int, typer.Option(help="The gain in pixels along each axis.")] = 2,
    blur: Annotated[float, typer.Option(help="Deviation of the Gaussian blur, in output pixels.")] = 2.0,
    kernel_size: Annotated[int, typer.Option(help="Odd width of the blur, in output pixels.")] = 5,
    bsnr: Annotated[float, typer.Option(help="Signal-to-noise ratio in dB. Lower is smoother.")] = 30.0,
    grid: Annotated[str | None, typer.Option(help=_GRIDS)] = None,
    penalty: Annotated[str, typer.Option(help="cauchy, l1, tv or, on pixels, gmc.")] = "cauchy",
    strength: Strength = 1.0,
    domain: Annotated[str, typer.Option(help="What is penalised: subbands or pixels.")] = "subbands",
    iterations: Annotated[int, typer.Option(help="Of forward-backward.")] = 40,
    picture: Picture = None,
    units: Units = None,
    device: Device = None,
    overwrite: Overwrite = False,
    bands: Bands = None,
    dataset: Dataset = None,
    nodata: Nodata = None,
) -> None:
    """Sharpen scenes onto a finer grid, and write them in their own format and units.

    Speckle is sharpened too, so despeckle first. If bright targets ring, lower --blur. With several
    scenes, OUTPUT is a folder.

    Example: sartorch superres clean.tif -o fine.tif --blur 0.8 --picture compare.png
    """
    from sartorch import io
    from sartorch.io.units import from_power, to_power
    from sartorch.metrics.pictures.files import save_panels
    from sartorch.metrics.pictures.inverse import super_resolution_panels
    from sartorch.tasks.super_resolution import super_resolve

    reading = read_options(units, bands, dataset, nodata, None)
    options: dict[str, Any] = {"factor": factor, "blur": blur, "kernel_size": kernel_size, "bsnr": bsnr}
    options |= {"penalty": penalty, "strength": strength, "domain": domain, "iterations": iterations}

    def process(source: Path, result: Path) -> None:
        scene = io.read(source, options=reading)
        if scene.is_covariance:
            raise ValueError(f"{source} holds covariance matrices; super-resolution takes intensity bands")
        io.check_output(result, overwrite, scene.metadata.files)
        settings: dict[str, Any] = options | {
            "grid": grid or ("footprint" if scene.georeference else "centres")
        }
        # A blur is not linear in dB.
        linear = "amplitude" if scene.units == "db" else scene.units
        with staged_picture(picture, result, overwrite, scene.metadata.files) as staged:
            fine = to_power(
                super_resolve(from_power(scene.pixels, linear), device=device, **settings), linear
            )
            if staged:
                save_panels(super_resolution_panels(fine.sum(0), scene.pixels.sum(0)), staged)
            shift = (factor - 1) / 2 if settings["grid"] == "centres" else 0
            georeference = scene.georeference.refined(factor).shifted(shift, shift)
            io.write(
                scene.with_pixels(fine, georeference), result, overwrite, {"task": "superres"} | settings
            )
        typer.echo(f"{source} -> {result}")
        typer.echo(
            f"  {fine.shape[1]} x {fine.shape[2]}; grid: {settings['grid']}; "
            f"units: {scene.units} ({scene.metadata.units_reason})"
        )
        for note in scene.metadata.notes:
            typer.echo(f"  {note}")

    for_each_scene(inputs, output, reading, picture, process)

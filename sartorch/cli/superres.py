"""sartorch superres"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sartorch.cli._inverse import Picture, Scenes, Strength, for_each_scene
from sartorch.cli._options import Device, Output, Overwrite, TileSide, Units
from sartorch.cli._progress import progress_bar
from sartorch.cli._reading import Bands, Calibrate, Dataset, Nodata, Offset, Scale, read_options

if TYPE_CHECKING:
    from sartorch.tasks.super_resolution import Fit

_BLUR = "Deviation of the Gaussian blur, in output pixels. Estimated if not given."
_KERNEL_SIZE = "Odd width of the blur, in output pixels. Estimated with the blur, and 5 beside --blur."
_BSNR = "Signal over additive noise, in dB. Lower is smoother. Estimated if not given."
_DESPECKLE = "Remove speckle first. By default if the scene shows any, and --bsnr is not given."
_GRIDS = "footprint keeps the bounds, centres the pixel centres. By default footprint if georeferenced."
_PENALTY = "cauchy, l1, tv or, on pixels, gmc. By default a trained network at factor 2, and else cauchy."
_METHOD = "A trained forward-backward solver, as FILE or pkg.module:Class[:FILE]."
_DENOISER = "In place of the penalty: tv, dncnn, drunet, FILE or pkg.module:Class[:FILE]."


def command(
    inputs: Scenes,
    output: Output,
    factor: Annotated[int, typer.Option(help="The gain in pixels along each axis.")] = 2,
    blur: Annotated[float | None, typer.Option(help=_BLUR)] = None,
    kernel_size: Annotated[int | None, typer.Option(help=_KERNEL_SIZE)] = None,
    bsnr: Annotated[float | None, typer.Option(help=_BSNR)] = None,
    despeckle: Annotated[bool | None, typer.Option("--despeckle/--no-despeckle", help=_DESPECKLE)] = None,
    looks: Annotated[float | None, typer.Option(help="Of the speckle. Estimated if not given.")] = None,
    grid: Annotated[str | None, typer.Option(help=_GRIDS)] = None,
    penalty: Annotated[str | None, typer.Option(help=_PENALTY)] = None,
    strength: Strength = 1.0,
    domain: Annotated[str, typer.Option(help="What is penalised: subbands or pixels.")] = "subbands",
    iterations: Annotated[int | None, typer.Option(help="Of a penalty; by default 40.")] = None,
    method: Annotated[str | None, typer.Option("--method", "--solver", help=_METHOD)] = None,
    denoiser: Annotated[str | None, typer.Option(help=_DENOISER)] = None,
    picture: Picture = None,
    tile: TileSide = None,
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
    """Sharpen scenes of any size onto a finer grid, and write them in their own format and units.

    Each band's blur and noise are estimated, and speckle is removed first. With several scenes, OUTPUT is
    a folder.

    Example: sartorch superres scene.tif -o fine.tif --picture compare.png
    """
    from sartorch.pipeline.inverse.super_resolution import super_resolve_file
    from sartorch.tasks.super_resolution import SuperResolver

    reading = read_options(units, bands, dataset, nodata, None, scale, offset, calibrate)
    resolver = SuperResolver(
        *(factor, blur, kernel_size, bsnr, grid or "centres", penalty, strength, domain, iterations),
        *(despeckle, looks, "intensity", method, denoiser),
    )

    def process(source: Path, result: Path) -> None:
        with progress_bar() as advance:
            report = super_resolve_file(
                source,
                result,
                resolver,
                reading,
                grid=grid,
                picture=picture,
                overwrite=overwrite,
                device=device,
                tile=tile,
                advance=advance,
            )
        metadata = report.metadata
        typer.echo(f"{source} -> {result}")
        typer.echo(
            f"  {report.shape[0]} x {report.shape[1]}; grid: {report.grid}; "
            f"units: {metadata.units} ({metadata.units_reason})"
        )
        found = (
            f"{name}: {_describe(fit)}" for name, fit in zip(metadata.channels, report.fits, strict=True)
        )
        for line in (*found, *metadata.notes):
            typer.echo(f"  {line}")

    for_each_scene(inputs, output, reading, picture, process)


def _describe(fit: "Fit | None") -> str:
    if fit is None:
        return "no data"
    noise = "no speckle" if fit.bsnr is None else f"BSNR {fit.bsnr:.0f} dB"
    noise = f"speckle of {fit.looks:.3g} looks removed" if fit.looks else noise
    return f"blur {fit.blur:g} over {fit.kernel_size} pixels, {noise}"

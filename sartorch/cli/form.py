"""sartorch form"""

import json
from pathlib import Path
from typing import Annotated

import typer

from sartorch.cli._inverse import Picture, Strength, parse_pair
from sartorch.cli._options import Device, Json, Output, Overwrite, Seed


def command(
    inputs: Annotated[
        list[Path],
        typer.Argument(metavar="INPUT...", help="The .mat files of one aperture, or their folder."),
    ],
    output: Output,
    size: Annotated[int, typer.Option(help="The image's side, in pixels.")] = 501,
    spacing: Annotated[
        float | None, typer.Option(help="The pixel's side in metres. By default it follows from the band.")
    ] = None,
    centre: Annotated[str, typer.Option(metavar="X,Y", help="The image's centre, in metres.")] = "0,0",
    penalty: Annotated[str, typer.Option(help="cauchy, l1, gmc, tv, or none to back-project.")] = "cauchy",
    strength: Strength = 1.0,
    iterations: Annotated[int, typer.Option(help="The most that forward-backward may take.")] = 20,
    debias: Annotated[
        bool, typer.Option(help="Keep the levels of back-projection. Without, the fit is sharper and darker.")
    ] = True,
    drop: Annotated[float, typer.Option(help="Leave out this share of the pulses, at random.")] = 0.0,
    seed: Seed = 0,
    units: Annotated[
        str, typer.Option(metavar="db|amplitude|intensity|complex", help="Of the result. complex needs .npy.")
    ] = "intensity",
    picture: Picture = None,
    as_json: Json = False,
    device: Device = None,
    overwrite: Overwrite = False,
) -> None:
    """Focus GOTCHA-style phase history to one image of the ground plane.

    An OUTPUT that is named as a picture, such as image.png, shows the brightest 60 dB.

    Example: sartorch form pass1/HH -o car-park.tif --picture car-park.png
    """
    from sartorch.pipeline.inverse.formation import form_files

    name = None if penalty == "none" else penalty
    summary = form_files(
        inputs,
        output,
        size,
        spacing,
        centre=parse_pair(centre, "--centre", "x and y in metres"),
        penalty=name,
        strength=strength,
        iterations=iterations,
        debias=debias,
        drop=drop,
        seed=seed,
        units=units,
        picture=picture,
        overwrite=overwrite,
        device=device,
    )
    if as_json:
        typer.echo(json.dumps(summary, indent=2))
        return
    typer.echo(f"{summary['pulses']} pulses -> {output}")
    outcome = f"{penalty}, {summary['iterations']} iterations" if name else "back-projection"
    bias = f"; RE {summary['re_db']:.2f} dB" if summary["re_db"] else ""
    typer.echo(f"  {size} x {size} at {summary['spacing']:g} m; {outcome}{bias}")

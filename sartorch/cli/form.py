"""sartorch form"""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from sartorch.cli._inverse import Picture, Strength, parse_pair, staged_picture
from sartorch.cli._options import Device, Json, Output, Overwrite, Seed

_SUMMARY_VERSION = 1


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
    import numpy as np

    from sartorch import io
    from sartorch.io.phase_history import list_files, read_phase_history
    from sartorch.io.units import check_units
    from sartorch.metrics.inverse_figures import energy_bias
    from sartorch.metrics.pictures.files import FORMATS, save_picture
    from sartorch.metrics.pictures.inverse import decibel_picture
    from sartorch.tasks.image_formation import reconstruct
    from sartorch.tasks.point_targets import drop_pulses

    x, y = parse_pair(centre, "--centre", "x and y in metres")
    suffix, files = output.suffix.lower(), list_files(inputs)
    if units != "complex":
        units = check_units(units)
    elif suffix != ".npy":
        raise ValueError(f"a complex image is written as .npy; name the output {output.stem}.npy")
    if output.is_dir():
        raise ValueError(f"{output} is a folder, but all the inputs form one image; name a file")
    io.check_output(output, overwrite, files)
    history = drop_pulses(read_phase_history(files), drop, seed)

    with staged_picture(picture, output, overwrite, files) as staged:
        name = None if penalty == "none" else penalty
        formed = reconstruct(
            history,
            size,
            spacing,
            centre=(x, y),
            penalty=name,
            strength=strength,
            iterations=iterations,
            device=device,
        )
        summary: dict[str, Any] = {
            "size": size,
            "spacing": formed.spacing,
            "centre": [x, y],
            "penalty": penalty,
        }
        summary |= {"strength": strength, "iterations": formed.iterations}
        summary |= {"pulses": int(np.nan_to_num(history.samples).any(-1).sum())}
        if staged:
            save_picture(decibel_picture(formed.image), staged)
        if units == "complex":
            with io.atomic_output(output, overwrite, files) as result, result.open("wb") as stream:
                np.save(stream, formed.image)
        elif suffix[1:] in FORMATS:
            with io.atomic_output(output, overwrite, files) as result:
                save_picture(decibel_picture(formed.image), result)
        else:
            half = size * formed.spacing / 2
            place = io.Georeference(transform=(formed.spacing, 0, x - half, 0, -formed.spacing, y + half))
            metadata = io.Metadata(units=units, georeference=place, files=tuple(files))
            io.write(
                io.Scene(np.abs(formed.image) ** 2, metadata), output, overwrite, {"task": "form"} | summary
            )

    bias = energy_bias(formed.image, formed.matched_filter) if name and formed.image.any() else None
    if as_json:
        typer.echo(json.dumps({"version": _SUMMARY_VERSION, **summary, "re_db": bias}, indent=2))
        return
    typer.echo(f"{summary['pulses']} pulses -> {output}")
    outcome = f"{penalty}, {formed.iterations} iterations" if name else "back-projection"
    typer.echo(
        f"  {size} x {size} at {formed.spacing:g} m; {outcome}" + (f"; RE {bias:.2f} dB" if bias else "")
    )

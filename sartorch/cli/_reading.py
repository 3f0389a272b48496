"""Options that say how an input is read."""

from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from sartorch.io import ReadOptions

Bands = Annotated[
    str | None,
    typer.Option("--bands", metavar="A,B", help="Read only these bands, by name or number from 1."),
]
Dataset = Annotated[
    str | None,
    typer.Option(
        "--dataset",
        metavar="NAME",
        help="The variables of an array file, NISAR's frequency, or a SAFE's swath.",
    ),
]
Nodata = Annotated[
    float | None,
    typer.Option("--nodata", help="The stored value that marks nodata. With nan, all zeros are data."),
]
Join = Annotated[
    bool, typer.Option("--join", help="Take the inputs as the channels of one scene, such as an InSAR pair.")
]
Reciprocal = Annotated[
    bool | None,
    typer.Option(
        "--reciprocal/--no-reciprocal", help="Average single-look HV and VH, for C3 in place of C4."
    ),
]
Scale = Annotated[
    float | None,
    typer.Option("--scale", help="Multiply the stored values by this, such as 0.01 for dB kept as integers."),
]
Offset = Annotated[float | None, typer.Option("--offset", help="Add this to the values, after --scale.")]
Calibrate = Annotated[
    str | None,
    typer.Option(
        "--calibrate",
        metavar="sigma0",
        help="Read a Sentinel-1 SAFE product as sigma0, beta0 or gamma0, less its thermal noise. "
        "sigma0+noise keeps the noise.",
    ),
]


def read_options(
    units: str | None,
    bands: str | None,
    dataset: str | None,
    nodata: float | None,
    reciprocal: bool | None,
    scale: float | None = None,
    offset: float | None = None,
    calibrate: str | None = None,
) -> "ReadOptions":
    from sartorch.io import ReadOptions

    chosen = tuple(name.strip() for name in (bands or "").split(",") if name.strip())
    return ReadOptions(units, chosen, dataset, nodata, reciprocal, scale, offset, calibrate)

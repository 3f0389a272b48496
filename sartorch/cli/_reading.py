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
        "--dataset", metavar="NAME", help="The variable of a .mat, .npz or HDF5 file, or NISAR's frequency."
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


def read_options(
    units: str | None, bands: str | None, dataset: str | None, nodata: float | None, reciprocal: bool | None
) -> "ReadOptions":
    from sartorch.io import ReadOptions

    chosen = tuple(name.strip() for name in (bands or "").split(",") if name.strip())
    return ReadOptions(units, chosen, dataset, nodata, reciprocal)

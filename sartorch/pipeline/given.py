"""Looks and a noise floor that the user gives, as a number or as a raster."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from numbers import Real
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sartorch import checks
from sartorch.io.formats import open_raster
from sartorch.io.paths import as_source
from sartorch.io.raster import Raster
from sartorch.io.units import to_power
from sartorch.names import polarisation, words
from sartorch.pipeline.grids import Grid
from sartorch.pipeline.patches import Known
from sartorch.pipeline.resume import fingerprint
from sartorch.tiling import Window, covering_windows, spread_windows

#: A number, the path of a raster, or None to leave it to the product or to an estimate.
Given = float | str | os.PathLike[str] | None


def check_given(value: Given, name: str) -> float | Path | None:
    """`value` as a valid number or an existing file. `name` is "looks" or "noise", which may end in dB."""
    if isinstance(value, str):
        value = _as_number(value, name)
    if isinstance(value, str | os.PathLike):
        if not (path := as_source(value)).exists():
            raise ValueError(f"--{name} takes a number or a raster, and {path} is neither")
        return path
    if value is None:
        return None
    if name == "noise" and isinstance(value, Real) and value < 0:
        raise ValueError(f"the noise is a linear power, and cannot be {value:g}; write one in dB as -22dB")
    return float((checks.positive if name == "looks" else checks.not_negative)(name, value))


def _as_number(text: str, name: str) -> float | str:
    bare = text.strip().lower().replace("\N{MINUS SIGN}", "-")
    try:
        in_db = name == "noise" and bare.endswith("db")
        return 10 ** (float(bare.removesuffix("db")) / 10) if in_db else float(bare)
    except (ValueError, OverflowError):
        return text


def describe_given(value: Given) -> object:
    """For a record: the number, or the raster's name and state."""
    if isinstance(value, Path):
        return f"{value.name} {fingerprint([value])}"
    return value


class GivenRaster:
    """A raster of looks or noise that covers a scene, with one band for all channels or one for each."""

    def __init__(self, raster: Raster, name: str, grid: Grid, channels: tuple[str, ...]) -> None:
        self._raster, self._name = raster, name
        self.files = tuple(raster.files)
        own, what = Grid(raster.shape, raster.georeference), f"the {name} raster {raster.path}"
        if (place := own.place(grid)) is None:
            raise ValueError(f"{what} is not on the scene's grid ({grid.difference(own)})")
        if place.grown(0, raster.shape) != place:
            raise ValueError(f"{what} does not cover the scene")
        if len(raster.bands) not in (1, len(channels)):
            raise ValueError(f"{what} has {len(raster.bands)} bands; it needs one, or one for each image")
        if any(band.dtype.kind == "c" for band in raster.bands):
            raise ValueError(f"{what} is complex")
        self._place = place
        ours = [polarisation(band.name) for band in raster.bands]
        theirs = [polarisation(channel) for channel in channels]
        by_name = all(ours) and len(set(ours)) == len(ours) and set(ours) == set(theirs)
        self._order = [ours.index(name) for name in theirs] if by_name else list(range(len(ours)))
        self._typical = self._find_typical(what)

    def read(self, window: Window) -> np.ndarray:
        """(1 or C, h, w). Where the raster has no valid value, it gets its median."""
        values = self._values(window)
        return np.where(self._is_valid(values), values, self._typical)

    def _values(self, window: Window) -> np.ndarray:
        shifted = window._replace(row=window.row + self._place.row, column=window.column + self._place.column)
        planes = []
        for index, stored in zip(self._order, self._raster.read(shifted, self._order), strict=True):
            band = self._raster.bands[index]
            values = band.values(stored, np.dtype(np.float32))
            if band.nodata is not None:
                values[stored == band.nodata] = np.nan
            in_db = self._name == "noise" and "db" in words(f"{band.unit} {band.name}".replace("dB", "db"))
            planes.append(to_power(values, "db" if in_db else "intensity"))
        return np.stack(planes)

    def _is_valid(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(np.isfinite(values) & (values > 0 if self._name == "looks" else values >= 0))

    def _find_typical(self, what: str) -> np.ndarray:
        shape = self._place.shape
        values = np.hstack(
            [self._values(w).reshape(len(self._order), -1) for w in spread_windows(shape, 64, 16)]
        )
        for window in covering_windows(shape, 512, 512):
            if (np.isfinite(values) & (values != 0)).any(1).all():
                break
            more = self._values(window).reshape(len(values), -1)
            values = np.hstack([values, more[:, (np.isfinite(more) & (more != 0)).any(0)][:, ::7]])
        valid = self._is_valid(values)
        if np.count_nonzero(values < 0) > np.count_nonzero(valid):
            raise ValueError(f"{what} is mostly negative; it must be linear, or have dB as its band's unit")
        if not valid.any(1).all():
            raise ValueError(f"{what} holds no valid value over the scene")
        return np.array([np.median(band[keep]) for band, keep in zip(values, valid, strict=True)])[
            :, None, None
        ]


class NoiseModel(NamedTuple):
    """What was given for one scene or series."""

    looks: float | GivenRaster | None
    noise: float | GivenRaster | None

    @property
    def files(self) -> tuple[Path, ...]:
        return tuple(file for part in self if isinstance(part, GivenRaster) for file in part.files)

    def read(self, window: Window, own_looks: Known, own_noise: Known) -> tuple[Known, Known]:
        """The looks and the noise in a window. The product's own count where the user gave none."""
        looks, noise = (part.read(window) if isinstance(part, GivenRaster) else part for part in self)
        return own_looks if looks is None else looks, own_noise if noise is None else noise


@contextmanager
def open_given(looks: Given, noise: Given, grid: Grid, channels: tuple[str, ...]) -> Iterator[NoiseModel]:
    """`channels` names the images that a raster may have bands for: one, for matrices."""
    with ExitStack() as stack:

        def opened(value: Given, name: str) -> float | GivenRaster | None:
            if not isinstance(checked := check_given(value, name), Path):
                return checked
            return GivenRaster(stack.enter_context(closing(open_raster(checked))), name, grid, channels)

        yield NoiseModel(opened(looks, "looks"), opened(noise, "noise"))

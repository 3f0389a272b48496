"""Intensity, amplitude and decibels: converting between them, and telling which a file holds."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from . import nodata, record
from .names import words
from .raster import Band, Raster
from .unit_statistics import MOSTLY_NEGATIVE, units_from_values

UNITS = ("intensity", "amplitude", "db")

_WORDS = {
    "db": {"db", "decibel", "decibels"},
    "amplitude": {"amplitude", "ampl", "amp", "magnitude"},
    "intensity": {"intensity", "power", "pwr", "pow"},
}
#: These are power unless a word such as "db" says otherwise.
_BACKSCATTER = {"sigma0", "gamma0", "beta0", "hhhh", "hvhv", "vhvh", "vvvv", "rhrh", "rvrv"}
_BACKSCATTER |= {f"{basis}{index}{index}" for basis in "ct" for index in range(1, 7)}
_UNIT_TAGS = ("unit", "units", "unittype", "data_units", "radiometric_units")


class Decision(NamedTuple):
    units: str
    reason: str


def check_units(units: str) -> str:
    if units.lower() not in UNITS:
        raise ValueError(f"unknown units {units!r}: choose intensity, amplitude or db")
    return units.lower()


def to_power(values: np.ndarray, units: str, in_place: bool = False) -> np.ndarray:
    out = values if in_place else None
    if units == "db":
        return np.asarray(np.exp(np.multiply(values, float(np.log(10)) / 10, out=out), out=out))
    # An amplitude that resampling pushed below zero is dark, so it must not square to bright.
    return np.multiply(values, np.abs(values), out=out) if units == "amplitude" else values


def from_power(power: np.ndarray, units: str) -> np.ndarray:
    if units == "db":
        return np.asarray(10 * np.log10(np.maximum(power, np.finfo(power.dtype).tiny)))
    return np.sqrt(np.maximum(power, 0)) if units == "amplitude" else power


class Opinion(NamedTuple):
    decision: Decision | ValueError


def weigh_units(raster: Raster, bands: Sequence[Band], samples: Sequence[Sequence[np.ndarray]]) -> Opinion:
    try:
        return Opinion(_decide_units(raster, bands, samples))
    except ValueError as error:
        return Opinion(error)


def decide_units(own: Opinion, peers: Iterable[Opinion]) -> Decision:
    if isinstance(own.decision, Decision):
        return own.decision
    if len(units := {peer.decision.units for peer in peers if isinstance(peer.decision, Decision)}) == 1:
        return Decision(units.pop(), "as in the other files")
    raise own.decision


def check_decibels(band: Band, windows: Sequence[np.ndarray]) -> None:
    """Refuse values that no backscatter has in dB, as integers do whose scale was lost."""
    values, steps = _finite(windows), nodata.steps(windows, 8)
    if not values.size:
        return
    median, is_whole = float(np.median(values)), not band.is_scaled and (values == np.rint(values)).all()
    # Two pixels of single-look speckle differ by 5 dB in the median.
    is_too_rough = steps.size >= 64 and np.median(steps) > 12
    if abs(median) > 200 or (is_whole and (not -60 < median < 110 or is_too_rough)):
        low, high = np.quantile(values, [0.01, 0.99])
        raise ValueError(
            f"values from {low:.4g} to {high:.4g} cannot be dB; if they are scaled, give the factor, "
            "as in --units db --scale 0.01, and any --offset"
        )


def _decide_units(raster: Raster, bands: Sequence[Band], samples: Sequence[Sequence[np.ndarray]]) -> Decision:
    """The units of real bands, from metadata and `samples[band][window]`, with NaN as nodata.

    What a file declares outranks its values. Names and product types are often left over from
    before a conversion, so they count only where the values do not speak against them.
    """
    evidence = units_from_values(samples)
    if declared := _declared(bands, raster.tags):
        if declared.units != "db" and evidence.reason == MOSTLY_NEGATIVE:
            raise _undecided(f"{declared.reason} says {declared.units}, but {evidence.reason}")
        return declared
    medians = [np.median(x) for band in samples if (x := _finite(band)).size]
    if medians and min(medians) < -6 and max(medians) > 0:
        raise _undecided("some bands look like dB and some do not, so choose some with --bands")
    integers = all(band.dtype.kind in "ui" and not band.is_scaled for band in bands)
    if hinted := _hinted(bands, raster.tags, raster.path.stem):
        if hinted.units == "intensity" and evidence.likely == "amplitude":
            raise _undecided(f"{hinted.reason} suggests intensity, but {evidence.reason}")
        if hinted.units in evidence.possible:
            return hinted
        if evidence.possible != ("db",):
            raise _undecided(f"{hinted.reason} suggests {hinted.units}, but the values do not")
    if len(evidence.possible) == 1:
        return Decision(evidence.possible[0], evidence.reason)
    is_array = raster.format in ("npy", "npz")
    unsigned = integers and not any((window < -1).any() for band in samples for window in band)
    if (unsigned or evidence.grey_levels) and not (is_array and evidence.likely):
        return Decision("amplitude", "assumed, as is the custom for digital numbers and pictures")
    if evidence.likely:
        return Decision(evidence.likely, evidence.reason)
    if is_array and not evidence.doubtful:
        return Decision("intensity", "assumed for a NumPy array, as by sartorch.despeckle")
    raise _undecided(evidence.reason)


def _finite(windows: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([window[np.isfinite(window)] for window in windows])


def _undecided(why: str) -> ValueError:
    return ValueError(f"cannot tell the units ({why}); give --units intensity, amplitude or db")


def _named(text: str) -> str | None:
    found = [units for units, known in _WORDS.items() if known & set(words(text))]
    # SNAP writes "intensity_db".
    return found[0] if len(found) == 1 or "db" in found else None


def _agreed(found: Sequence[str | None]) -> str | None:
    distinct = sorted({units for units in found if units})
    if len(distinct) > 1:
        raise ValueError(f"the bands mix {' and '.join(distinct)}; choose those of one kind with --bands")
    return distinct[0] if distinct else None


def _declared(bands: Sequence[Band], tags: Mapping[str, str]) -> Decision | None:
    if units := _agreed([_named(band.unit) for band in bands]):
        return Decision(units, "the band's unit")
    for key, value in tags.items():
        if key.lower() in (*_UNIT_TAGS, record.UNITS.lower()) and (units := _named(value)):
            return Decision(units, f"the tag {key}")
    return None


def _hinted(bands: Sequence[Band], tags: Mapping[str, str], file_name: str) -> Decision | None:
    def by_name(name: str) -> str | None:
        return _named(name) or ("intensity" if _BACKSCATTER & set(words(name)) else None)

    if units := _agreed([by_name(band.name) for band in bands]):
        return Decision(units, "the band's name")
    # A power plant is no unit, but scene_power.tif has one.
    if units := _named(re.sub(r"(?i)power(?!$)", "", file_name)):
        return Decision(units, "the file's name")
    product = set(words(f"{file_name} {tags.get('TIFFTAG_IMAGEDESCRIPTION', '')}"))
    if {"opera", "rtc"} <= product:
        return Decision("intensity", "an OPERA RTC product")
    if "grd" in product and all(band.dtype == np.uint16 and not band.is_scaled for band in bands):
        return Decision("amplitude", "a Sentinel-1 GRD product")
    return None

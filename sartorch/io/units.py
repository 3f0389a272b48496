"""Intensity, amplitude and decibels: converting between them, and telling which a file holds."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from . import record
from .names import words
from .raster import Band
from .unit_statistics import units_from_values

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


def to_power(values: np.ndarray, units: str) -> np.ndarray:
    if units == "db":
        return np.exp(values * (float(np.log(10)) / 10))
    # An amplitude that resampling pushed below zero is dark, so it must not square to bright.
    return values * np.abs(values) if units == "amplitude" else values


def from_power(power: np.ndarray, units: str) -> np.ndarray:
    if units == "db":
        return np.asarray(10 * np.log10(np.maximum(power, np.finfo(power.dtype).tiny)))
    return np.sqrt(np.maximum(power, 0)) if units == "amplitude" else power


def decide_units(
    bands: Sequence[Band],
    samples: Sequence[Sequence[np.ndarray]],
    tags: Mapping[str, str],
    file_name: str,
) -> Decision:
    """The units of real bands, from metadata and `samples[band][window]`, with NaN as nodata.

    What a file declares outranks its values. Names and product types are often left over from
    before a conversion, so they count only where the values do not rule them out.
    """
    evidence = units_from_values(samples)
    if declared := _declared(bands, tags):
        if declared.units != "db" and evidence.possible == ("db",) and evidence.mostly_negative:
            raise ValueError(
                f"{declared.reason} says {declared.units}, but most values are negative, as in dB; "
                "say which with --units"
            )
        return declared
    if (hinted := _hinted(bands, tags, file_name)) and hinted.units in evidence.possible:
        return hinted
    if len(evidence.possible) == 1:
        return Decision(evidence.possible[0], evidence.reason)
    integers = all(band.dtype.kind in "ui" and not band.is_scaled for band in bands)
    if "amplitude" in evidence.possible and (integers or evidence.grey_levels):
        return Decision("amplitude", "assumed, as is the custom for digital numbers and pictures")
    if evidence.likely:
        return Decision(evidence.likely, evidence.reason)
    raise ValueError(f"cannot tell the units ({evidence.reason}); give --units intensity, amplitude or db")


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
    if units := _named(file_name):
        return Decision(units, "the file's name")
    product = set(words(f"{file_name} {tags.get('TIFFTAG_IMAGEDESCRIPTION', '')}"))
    if {"opera", "rtc"} <= product:
        return Decision("intensity", "an OPERA RTC product")
    if "grd" in product and all(band.dtype == np.uint16 and not band.is_scaled for band in bands):
        return Decision("amplitude", "a Sentinel-1 GRD product")
    return None

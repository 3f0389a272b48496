"""Intensity, amplitude and decibels: converting between them, and telling which a file holds."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sartorch import names
from sartorch.names import words

from . import nodata, record
from .raster import Band, Raster
from .unit_statistics import MOSTLY_NEGATIVE, UNITS, Evidence, finite_values, units_from_values

#: Natural logarithms of odds: those that decide, and those that outweigh a name or the custom.
_CLEAR, _OVERRULING, _OVERRULING_CUSTOM = 1.55, 4.0, 6.0
_ALIKE = 2.0

_WORDS = {
    "db": {"db", "decibel", "decibels"},
    "amplitude": {"amplitude", "ampl", "amp", "magnitude"},
    "intensity": {"intensity", "power", "pwr", "pow"},
}
#: These are power unless a word such as "db" says otherwise.
_BACKSCATTER = names.BACKSCATTER | {f"{basis}{index}{index}" for basis in "ct" for index in range(1, 7)}
_UNIT_TAGS = ("unit", "units", "unittype", "data_units", "radiometric_units", "backscatter_units")


class Decision(NamedTuple):
    units: str
    reason: str


class UnknownUnits(ValueError):
    """Neither a file nor its values say which units it is in."""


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
    """What a file says about its units by itself: a decision, or why there is none."""

    decision: Decision | None
    evidence: Evidence
    doubt: str = ""
    #: Metadata made the decision, or values that leave no doubt. Other files cannot change it.
    is_firm: bool = True


def undisputed_units(
    raster: Raster, bands: Sequence[Band], samples: Sequence[Sequence[np.ndarray]]
) -> Decision | None:
    """What the file declares, if no value could speak against it. It spares the cost of `weigh_units`."""
    declared = _declared(bands, raster.tags)
    return declared if declared and not any((x < 0).any() for band in samples for x in band) else None


def weigh_units(raster: Raster, bands: Sequence[Band], samples: Sequence[Sequence[np.ndarray]]) -> Opinion:
    """Judge real bands by their metadata and `samples[band][window]`, with NaN as nodata.

    What a file declares outranks its values. Names and product types are often left over from
    before a conversion, so they count only where the values do not speak clearly against them.
    """
    evidence = units_from_values(samples)
    fits = dict(zip(UNITS, evidence.fits, strict=True))
    best, lead = _leader(evidence.fits)
    if record.UNITS not in raster.tags and (content := record.by_product(raster.tags)):
        raise ValueError(f"this is a map of {content}, not backscatter; open it in a GIS")
    if declared := _declared(bands, raster.tags):
        if declared.units != "db" and evidence.reason == MOSTLY_NEGATIVE:
            return Opinion(None, evidence, f"{declared.reason} says {declared.units}, but {evidence.reason}")
        return Opinion(declared, evidence)
    medians = [np.median(x) for band in samples if len(samples) > 1 and (x := finite_values(band)).size]
    if medians and min(medians) < -6 and max(medians) > 0:
        return Opinion(None, evidence, "some bands look like dB and some do not, so choose some with --bands")
    if hinted := _hinted(bands, raster.tags, raster.path.name):
        if fits[hinted.units] > -_OVERRULING:
            return Opinion(hinted, evidence)
        if best != "db" or not evidence.is_signed:
            return Opinion(None, evidence, f"{hinted.reason} suggests {hinted.units}, but the values do not")
    is_array = raster.format in ("npy", "npz")
    if evidence.is_digital and fits["intensity"] - fits["amplitude"] < (
        _CLEAR if is_array else _OVERRULING_CUSTOM
    ):
        return Opinion(
            Decision("amplitude", "assumed, as is the custom for digital numbers and pictures"), evidence
        )
    if is_array and best != "intensity" and lead < _OVERRULING and fits["db"] < fits["amplitude"]:
        return Opinion(Decision("intensity", "assumed for a NumPy array, as by sartorch.despeckle"), evidence)
    if lead > _CLEAR or (is_array and best == "intensity" and not evidence.is_signed):
        return Opinion(Decision(best, evidence.reason), evidence, is_firm=lead > _OVERRULING)
    if evidence.is_signed:
        return Opinion(None, evidence, evidence.reason, is_firm=False)
    close = [units for units in UNITS if fits[units] >= -_CLEAR]
    return Opinion(None, evidence, f"the values would fit {' and '.join(close)}", is_firm=False)


def decide_units(own: Opinion, peers: Iterable[Opinion] = ()) -> Decision:
    """A file's own decision, unless that is weak and other files with values like its own can tell."""
    alike = [] if own.is_firm else [peer for peer in peers if _are_alike(own.evidence, peer.evidence)]
    firm = {peer.decision.units for peer in alike if peer.is_firm and peer.decision}
    if len(firm) == 1 and own.evidence.fits[UNITS.index(min(firm))] > -_OVERRULING:
        units = firm.pop()
    else:
        # The dates of one place are far from independent witnesses.
        fits = [np.maximum(opinion.evidence.fits, -_OVERRULING) for opinion in (own, *alike)]
        units, lead = _leader(np.sum(fits, axis=0) / len(fits) ** 0.5)
        units = units if alike and lead > _CLEAR else ""
    if own.decision and units in ("", own.decision.units):
        return own.decision
    if units:
        return Decision(units, "as in the other files")
    raise UnknownUnits(f"cannot tell the units ({own.doubt}); give --units intensity, amplitude or db")


def _leader(fits: np.ndarray) -> tuple[str, float]:
    """The units that fit best, and by how much."""
    *_, second, first = np.argsort(fits, kind="stable")
    return UNITS[first], float(fits[first] - fits[second])


def _are_alike(first: Evidence, second: Evidence) -> bool:
    """A folder may hold one scene in several units, whose levels then lie far apart."""
    if first.is_signed or second.is_signed:
        return abs(first.median - second.median) < 15 and first.is_signed == second.is_signed
    return first.median < _ALIKE * second.median and second.median < _ALIKE * first.median


def check_decibels(band: Band, windows: Sequence[np.ndarray]) -> None:
    """Refuse values that no backscatter has in dB, as integers do whose scale was lost."""
    values, steps = (
        finite_values(windows),
        nodata.steps([x[:256, :256] for x in windows[:: len(windows) // 4 or 1]], 8),
    )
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
    if units := _named(re.sub(r"(?i)power(?!$)", "", Path(file_name).stem)):
        return Decision(units, "the file's name")
    description = tags.get("TIFFTAG_IMAGEDESCRIPTION", "")
    if provider := names.provider_units(file_name):
        return Decision(*provider)
    product = set(
        words(f"{file_name} {description} {tags.get('PROJECT', '')} {tags.get('PRODUCT_TYPE', '')}")
    )
    if {"opera", "rtc"} <= product:
        return Decision("intensity", "an OPERA RTC product")
    if "grd" in product and all(band.dtype == np.uint16 and not band.is_scaled for band in bands):
        return Decision("amplitude", "a Sentinel-1 GRD product")
    if names.BACKSCATTER & set(words(file_name)) and all(band.dtype.kind == "f" for band in bands):
        return Decision("intensity", "the file's name")
    return None

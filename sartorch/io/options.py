"""What the user says about a file."""

from dataclasses import dataclass
from math import isfinite

from .units import check_units

_CALIBRATIONS = ("sigma0", "beta0", "gamma0")


@dataclass(frozen=True)
class ReadOptions:
    """What the user says about a file, where the file does not say it or says it wrongly.

    Attributes:
        units: "intensity", "amplitude" or "db". Complex data and matrices ignore it.
        bands: the bands to read, by name or by number from 1.
        dataset: the variables of an array file, NISAR's frequency, a SAFE product's swath, or a GDAL
            subdataset.
        nodata: the stored value that marks nodata, in place of the declared one. With NaN, no
            finite value does, and all zeros are data.
        reciprocal: whether single-look HV and VH are averaged, which gives C3 in place of C4.
            By default they are only if PolSARpro's config.txt says "monostatic".
        scale, offset: backscatter is `stored * scale + offset`, in `units`, whatever the file declares.
        calibrate: for a Sentinel-1 SAFE product, "sigma0", "beta0" or "gamma0". Thermal noise is
            subtracted from a GRD product, unless "+noise" follows the name.
    """

    units: str | None = None
    bands: tuple[str | int, ...] = ()
    dataset: str | None = None
    nodata: float | None = None
    reciprocal: bool | None = None
    scale: float | None = None
    offset: float | None = None
    calibrate: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "bands", tuple(self.bands))
        if self.units is not None:
            object.__setattr__(self, "units", check_units(self.units))
        if self.scale is not None and not (isfinite(self.scale) and self.scale):
            raise ValueError(f"the scale must be finite and not zero, not {self.scale}")
        if self.offset is not None and not isfinite(self.offset):
            raise ValueError(f"the offset must be finite, not {self.offset}")
        if self.calibrate is not None:
            object.__setattr__(self, "calibrate", self.calibrate.lower())
            if self.calibrate.removesuffix("+noise") not in _CALIBRATIONS:
                raise ValueError(f"unknown calibration {self.calibrate!r}: choose sigma0, beta0 or gamma0")

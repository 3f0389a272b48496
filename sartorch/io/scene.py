"""A SAR image in linear power, with what is needed to write it back as it came."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .basis import change_basis
from .georeference import Georeference
from .labels import Labels


class Carried(NamedTuple):
    """How a band that is not backscatter was stored."""

    dtype: str
    nodata: float | None
    unit: str


@dataclass(frozen=True)
class Storage:
    """How the source was laid out. A writer follows what applies to its format."""

    dtype: str = "float32"
    band_order: tuple[str, ...] = ()
    #: Array files: the variable's name, its axes ("hw", "chw", "hwc", "hwdd" or "ddhw"; "" if
    #: each band is a variable), and the axes that "c" stands for, if there are several.
    variable: str = ""
    axes: str | None = None
    leading: tuple[int, ...] = ()
    #: PolSARpro folders: the entries of config.txt, and the suffixes of an element and its header.
    config: Mapping[str, str] = field(default_factory=dict)
    element_suffix: str = ".bin"
    header_suffix: str = ".bin.hdr"
    #: BEAM-DIMAP: the .dim file whose metadata a result inherits.
    template: Path | None = None
    #: SNAP's document in a GeoTIFF, or its metadata.xml in a PolSARpro folder.
    document: bytes = field(default=b"", repr=False)
    #: netCDF and Zarr: names, coordinates and attributes.
    labels: Labels | None = field(default=None, compare=False, repr=False)
    #: The source's shape and georeferencing. On another grid a result inherits none of the last three.
    grid: tuple[tuple[int, int], Georeference] | None = None
    carried: Mapping[str, Carried] = field(default_factory=dict)


@dataclass(frozen=True)
class Metadata:
    """Everything about a scene but its pixels.

    Attributes:
        channels: the name of each intensity band, or of each of the D channels of the matrices.
        basis: "C" (covariance, lexicographic) or "T" (coherency, Pauli); None for intensities.
        units: "intensity", "amplitude" or "db": how the file holds power, and how it is written.
        units_reason: what told the units.
        nodata: the value that marks nodata in a written file; None stands for NaN.
        single_look: the source is single-look complex, so that it has exactly one look.
        format: the source's format.
        files: every file of the source. No writer replaces one of them.
        notes: what the reader decided that the user should know.
        tags: the source's own metadata, which results inherit.
    """

    channels: tuple[str, ...] = ()
    basis: str | None = None
    units: str = "intensity"
    units_reason: str = ""
    nodata: float | None = None
    georeference: Georeference = field(default_factory=Georeference)
    single_look: bool = False
    format: str = "geotiff"
    files: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()
    tags: Mapping[str, str] = field(default_factory=dict)
    storage: Storage = field(default_factory=Storage)


@dataclass(frozen=True, eq=False)
class Scene:
    """Pixels in linear power, with NaN as nodata.

    Attributes:
        pixels: real intensities (C, H, W), or complex Hermitian matrices (H, W, D, D). One
            intensity image may be given as (H, W). `sartorch.despeckle` takes either as it is.
        ancillary: the (H, W) bands that are not backscatter, such as incidence angles, by name.
        looks: (H, W), if the product gives the number of looks of each pixel.
        noise: (C, H, W), the thermal noise that was subtracted from the pixels, if the product gives it.
    """

    pixels: np.ndarray
    metadata: Metadata = field(default_factory=Metadata)
    ancillary: Mapping[str, np.ndarray] = field(default_factory=dict)
    looks: np.ndarray | None = None
    noise: np.ndarray | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "pixels", as_pixels(self.pixels))

    @property
    def is_covariance(self) -> bool:
        return self.pixels.ndim == 4

    @property
    def shape(self) -> tuple[int, int]:
        """(H, W)."""
        height, width = self.pixels.shape[:2] if self.is_covariance else self.pixels.shape[1:]
        return height, width

    @property
    def intensities(self) -> np.ndarray:
        """(C, H, W): the bands, or the diagonal of the matrices."""
        if self.is_covariance:
            return np.moveaxis(np.diagonal(self.pixels, axis1=2, axis2=3).real, -1, 0)
        return self.pixels

    @property
    def mask(self) -> np.ndarray:
        """(H, W): True where every channel has data."""
        return np.asarray(np.isfinite(self.intensities).all(axis=0))

    @property
    def channels(self) -> tuple[str, ...]:
        return self.metadata.channels

    @property
    def units(self) -> str:
        return self.metadata.units

    @property
    def georeference(self) -> Georeference:
        return self.metadata.georeference

    def with_pixels(self, pixels: np.ndarray, georeference: Georeference | None = None) -> Scene:
        """The same scene with other pixels. On another grid it loses its ancillary bands."""
        scene = Scene(pixels, self.metadata)
        if georeference is not None:
            return replace(scene, metadata=replace(self.metadata, georeference=georeference))
        return replace(scene, ancillary=self.ancillary) if scene.shape == self.shape else scene

    def in_basis(self, basis: str) -> Scene:
        """The scene as covariance ("C") or coherency ("T") matrices. Intensities stay as they are."""
        current = self.metadata.basis or "C"
        if not self.is_covariance or basis == current:
            return self
        channels = matrix_channels(basis, self.pixels.shape[-1])
        metadata = replace(self.metadata, basis=basis, channels=channels)
        return replace(self, pixels=change_basis(self.pixels, current, basis), metadata=metadata)


def as_pixels(values: np.ndarray) -> np.ndarray:
    """`values` as real (C, H, W) or complex (H, W, D, D), or a ValueError."""
    values = np.asarray(values)
    if np.iscomplexobj(values):
        if values.ndim == 4 and values.shape[2] == values.shape[3]:
            return values
    elif values.ndim in (2, 3):
        values = values if values.dtype.kind == "f" else values.astype(np.float32)
        return values if values.ndim == 3 else values[None]
    raise ValueError(
        "a scene holds real intensities (H, W) or (C, H, W), or complex matrices (H, W, D, D), "
        f"not {values.dtype} of shape {values.shape}"
    )


def matrix_channels(basis: str, dimension: int) -> tuple[str, ...]:
    """The channels of PolSARpro's matrices, or numbered ones where the size does not tell."""
    if basis == "C" and dimension in (3, 4):
        return ("HH", "HV", "VV") if dimension == 3 else ("HH", "HV", "VH", "VV")
    if basis == "T" and dimension in (2, 3, 4):
        return ("HH+VV", "HH-VV", "HV+VH", "HV-VH")[:dimension]
    return numbered_channels(dimension)


def numbered_channels(count: int) -> tuple[str, ...]:
    return tuple(f"channel {index + 1}" for index in range(count))

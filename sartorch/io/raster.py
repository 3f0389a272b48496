"""What a format provides: bands as they are stored, with no meaning given to them yet."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from math import prod
from pathlib import Path

import numpy as np

from sartorch.tiling import Window

from .georeference import Georeference
from .scene import Storage

MAX_SIDE = 1_000_000
MAX_PIXELS = 10**10
MAX_BANDS = 1024
MAX_DIMENSION = 12
#: The most that is read in one piece: a compressed block, or an array in an .npz or .mat file.
MAX_PIECE_BYTES = 4 * 2**30
#: A raster of up to so many values is its own sample.
WHOLE_VALUES = 2**21
#: Types that ENVI or netCDF lack.
_WIDER = {"int8": "int16", "float16": "float32"}


@dataclass(frozen=True)
class Band:
    """One stored band. Its values are `stored * scale + offset`; `nodata` is a stored value."""

    name: str
    dtype: np.dtype
    nodata: float | None = None
    scale: float = 1.0
    offset: float = 0.0
    unit: str = ""
    log10: bool = False
    is_coded: bool = False  # The file says that its values are flags or classes.

    @property
    def is_scaled(self) -> bool:
        return self.scale != 1 or self.offset != 0 or self.log10

    def values(self, stored: np.ndarray, precision: np.dtype) -> np.ndarray:
        """A new array of the band's values, real or complex, in the real type `precision`."""
        complex_type = np.result_type(precision, np.complex64)
        values = stored.astype(complex_type if np.iscomplexobj(stored) else precision)
        if self.is_scaled:
            values = values * self.scale + self.offset
        return 10**values if self.log10 else values


class Raster(ABC):
    """Bands on one grid, read by windows.

    Attributes:
        block: the size of the pieces in which it is decompressed or fetched, if it is.
        has_looks, has_noise: whether `read_looks` and `read_noise` may be called.
    """

    block: tuple[int, int] | None = None
    has_looks = has_noise = False

    def __init__(self, path: Path, format: str, shape: tuple[int, int], bands: Sequence[Band]) -> None:
        check_size(path, shape, len(bands))
        self.path = path
        self.format = format
        self.shape = shape
        self.bands = list(bands)
        self.files = [path]
        self.georeference = Georeference()
        self.tags: dict[str, str] = {}
        self.notes: list[str] = []
        self.storage = Storage()

    @property
    def pixel_bytes(self) -> int:
        return sum(band.dtype.itemsize for band in self.bands)

    @abstractmethod
    def read(self, window: Window, indexes: Sequence[int]) -> list[np.ndarray]:
        """The stored values of the bands `indexes`, each (h, w)."""

    def read_mask(self, window: Window) -> np.ndarray | None:
        """(h, w): True where the file's own mask or alpha band says there is data."""
        return None

    def read_looks(self, window: Window) -> np.ndarray:
        """(h, w): the number of looks in each pixel."""
        raise NotImplementedError

    def read_noise(self, window: Window, indexes: Sequence[int]) -> list[np.ndarray]:
        """The thermal noise that was subtracted from the bands `indexes`, each (h, w), in linear power."""
        raise NotImplementedError

    def close(self) -> None:  # noqa: B027 (most formats keep no file open)
        """Release open files."""


class Stack(Raster):
    """The bands of several rasters on one grid, with an optional raster that masks them."""

    def __init__(self, path: Path, format: str, parts: Sequence[Raster], mask: Raster | None = None) -> None:
        first = parts[0]
        self._parts, self._mask = parts, mask
        self._everything = [*parts, *([mask] if mask else [])]
        for part in self._everything:
            check_same_grid(first, part)
        super().__init__(path, format, first.shape, [b for part in parts for b in part.bands])
        self._owners = [(part, index) for part in parts for index in range(len(part.bands))]
        self.files = [file for part in self._everything for file in part.files]
        self.georeference = next((p.georeference for p in parts if p.georeference), Georeference())
        self.tags = {
            key: value
            for key, value in first.tags.items()
            if all(part.tags.get(key) == value for part in parts)
        }
        self.notes = list(dict.fromkeys(note for part in parts for note in part.notes))
        self.block = max((part.block for part in parts if part.block), key=prod, default=None)

    def read(self, window: Window, indexes: Sequence[int]) -> list[np.ndarray]:
        planes = []
        for part, owned in groupby((self._owners[index] for index in indexes), key=lambda owner: owner[0]):
            planes += part.read(window, [index for _, index in owned])
        return planes

    def read_mask(self, window: Window) -> np.ndarray | None:
        masks = [mask for part in self._parts if (mask := part.read_mask(window)) is not None]
        if self._mask:
            masks.append(self._mask.read(window, [0])[0] > 0)
        return np.logical_and.reduce(masks) if masks else None

    def close(self) -> None:
        for part in self._everything:
            part.close()


@dataclass(frozen=True)
class RasterSpec:
    """Real bands that are to be written.

    `basis` is set if the first D*D names are the elements of matrices. `units` has an entry for
    each band, "" where it is not power.
    """

    shape: tuple[int, int]
    names: tuple[str, ...]
    dtype: np.dtype
    nodata: float | None
    units: tuple[str, ...]
    basis: str | None = None
    georeference: Georeference = field(default_factory=Georeference)
    tags: Mapping[str, str] = field(default_factory=dict)
    storage: Storage = field(default_factory=Storage)

    @property
    def is_on_source_grid(self) -> bool:
        return self.storage.grid == (self.shape, self.georeference)

    def unit_of(self, index: int) -> str:
        carried = self.storage.carried.get(self.names[index])
        return self.units[index] or (carried.unit if carried else "")

    def band(self, index: int) -> RasterSpec:
        """One band by itself. If it is not backscatter, it has the type and nodata that it came with."""
        spec = replace(self, names=(self.names[index],), units=(self.units[index],))
        if self.units[index] or (carried := self.storage.carried.get(self.names[index])) is None:
            return spec
        dtype = np.dtype(_WIDER.get(carried.dtype, carried.dtype))
        is_unmarked = carried.nodata is None and dtype.kind == "f"
        return replace(spec, dtype=dtype, nodata=float("nan") if is_unmarked else carried.nodata)


class Sink(ABC):
    """Writes bands by windows. Until `finish`, no file has a name that a reader would open."""

    #: Each band comes in the type and with the nodata of `spec.band`, and not of `spec`.
    has_band_types = False

    def __init__(self, path: Path, spec: RasterSpec) -> None:
        self.path = path
        self.spec = spec

    @abstractmethod
    def write(self, window: Window, planes: Sequence[np.ndarray]) -> None:
        """Store the bands, each (h, w)."""

    @abstractmethod
    def finish(self) -> None:
        """Complete the files, or raise OSError."""

    def close(self) -> None:  # noqa: B027 (most formats keep no file open)
        """Release open files, whether finished or not."""


def unfinished(path: Path) -> Path:
    """The name that `path` has while it is being written."""
    return path.with_name(path.name + ".part")


def check_size(path: Path, shape: tuple[int, int], bands: int) -> None:
    size = f"{shape[0]:,} x {shape[1]:,} pixels in {bands:,} band{'s' * (bands != 1)}"
    if min(*shape, bands) < 1:
        raise ValueError(f"{path} is empty: it claims {size}")
    if max(shape) > MAX_SIDE or shape[0] * shape[1] > MAX_PIXELS or bands > MAX_BANDS:
        raise ValueError(
            f"{path} claims {size}; the limits are {MAX_SIDE:,} pixels a side, "
            f"{MAX_PIXELS:,} in all and {MAX_BANDS:,} bands"
        )


def check_same_grid(first: Raster, other: Raster) -> None:
    if other.shape != first.shape:
        raise ValueError(
            f"shapes differ: {other.path} is {other.shape[0]} x {other.shape[1]}, "
            f"but {first.path} is {first.shape[0]} x {first.shape[1]}"
        )
    if not first.georeference.same_grid(other.georeference, first.shape):
        raise ValueError(f"grids differ: {other.path} and {first.path} cover different ground")

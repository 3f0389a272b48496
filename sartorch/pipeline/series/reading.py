"""The dates of a series as one stack on one grid, read by windows."""

import os
import shutil
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sartorch.io import record
from sartorch.io.reading import ReadOptions, SceneReader, open_scene
from sartorch.io.unit_statistics import NO_DATA
from sartorch.names import polarisation
from sartorch.pipeline.dates import Date, find_dates, group_bands, polarisation_of
from sartorch.pipeline.given import Given, NoiseModel, open_given
from sartorch.pipeline.grids import Grid, align
from sartorch.pipeline.patches import Patch, as_patch
from sartorch.pipeline.sampling import sample_patches
from sartorch.pipeline.series.spooling import Spool
from sartorch.pipeline.threads import map_files
from sartorch.tiling import Window

_SAMPLE_VALUES, _SAMPLE_PIXELS, _SAMPLE_GAP = 2**24, 2**19, 32
_SPARE_FILES = 256
# What GDAL's cache can be relied on to keep.
_CACHED_BYTES = 2**27


@dataclass(frozen=True)
class Part:
    """One open input: its `place` on the series' grid, and the date and channel of each of its bands.

    Matrices count as one band.
    """

    sources: tuple[Path, ...]
    reader: SceneReader
    place: Window
    slots: tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class _Band:
    part: int
    index: int
    polarisation: str


class SeriesReader:
    """Open dates on the smallest grid that holds them all. Use `open_series`.

    Attributes:
        labels: the name of each date.
        channels: the name of each band of a date, or of each channel of its matrices.
        present: (T, C), or (T, 1) for matrices: whether a date has that band.
        planes: the real numbers in a pixel, over all dates.
    """

    def __init__(
        self,
        inputs: Sequence[tuple[tuple[Path, ...], SceneReader]],
        dates: Sequence[tuple[str, list[_Band]]],
        partial: bool,
    ) -> None:
        self.readers = readers = [reader for _, reader in inputs]
        self.labels = tuple(label for label, _ in dates)
        grids = [Grid(reader.shape, reader.metadata.georeference) for reader in readers]
        self.grid, places = align(grids, [reader.path for reader in readers])
        self.shape = self.grid.shape
        fullest = max((bands for _, bands in dates), key=len)
        first = readers[fullest[0].part]
        slots: list[dict[int, tuple[int, int]]] = [{} for _ in readers]
        self.present = np.zeros((len(dates), len(fullest)), bool)
        for date, (_, bands) in enumerate(dates):
            for band, channel in zip(bands, _match_channels(fullest, bands, readers, partial), strict=True):
                slots[band.part][band.index], self.present[date, channel] = (date, channel), True
        self.parts = [
            Part(sources, reader, place, tuple(slot for _, slot in sorted(found.items())))
            for (sources, reader), place, found in zip(inputs, places, slots, strict=True)
        ]
        self.is_covariance = first.is_covariance
        own = [band.polarisation or f"channel {k + 1}" for k, band in enumerate(fullest)]
        self.channels = first.metadata.channels if self.is_covariance else tuple(own)
        self.planes = self.present.size * (first.planes if self.is_covariance else 1)
        self.files = tuple(file for reader in readers for file in reader.metadata.files)
        self.single_look = all(reader.metadata.single_look for reader in readers)
        self.has_looks = all(reader.has_looks for reader in readers)
        self.has_noise = all(reader.has_noise for reader in readers)
        self.given = NoiseModel(None, None)
        self._spools: dict[SceneReader, Spool] = {}
        self._precision = np.result_type(*map(precision_of, readers))

    @property
    def bytes_per_pixel(self) -> int:
        """Those of a patch."""
        rasters = (self.has_looks + self.has_noise) * self.present.size
        return self.planes * self._precision.itemsize + 4 * rasters

    def read(self, window: Window | None = None) -> Patch:
        """Covariances (T, h, w, D, D) or intensities (T, C, h, w), with NaN where a date has no pixel.

        Rasters of looks and noise are (T, h, w) or (T, C, h, w), and may have 1 in place of T and C.
        """
        window = window or Window.whole(self.shape)
        size = (*self.present.shape, *window.shape)
        matrix = (len(self.channels),) * 2 if self.is_covariance else ()
        stack = np.full((*size, *matrix), np.nan, self._precision)
        looks = np.ones(size, np.float32) if self.has_looks and self.given.looks is None else None
        noise = np.zeros(size, np.float32) if self.has_noise and self.given.noise is None else None

        def fill(part: Part) -> None:
            if not (shared := window.overlap(part.place)):
                return
            own, spool = shared.relative_to(part.place), self._spools.get(part.reader)
            patch = spool.read(own) if spool else as_patch(part.reader.read(own))
            for band, slot in enumerate(part.slots):
                for whole, image in zip((stack, looks, noise), patch.image(band), strict=True):
                    if whole is not None:
                        whole[slot][shared.relative_to(window).slices] = image

        map_files(fill, self.parts)
        known = self.given.read(window, 1.0 if self.single_look else looks, noise)
        parts = [stack, *(x[None] if isinstance(x, np.ndarray) and x.ndim == 3 else x for x in known)]
        return Patch._make(x[:, 0] if matrix and isinstance(x, np.ndarray) else x for x in parts)

    @contextmanager
    def spooling(self, tile: Window, workspace: Path) -> Iterator[None]:
        """For reading tiles of this shape row by row, with a locked `workspace` for temporary files."""
        folder = workspace / "rows"
        shutil.rmtree(folder, ignore_errors=True)
        rows = max((reader.block or (1, 1))[0] for reader in self.readers) + tile.height
        fits_cache = min(rows, self.shape[0]) * self.shape[1] * self.bytes_per_pixel <= _CACHED_BYTES
        try:
            if not (fits_cache or self.has_looks or self.has_noise or tile.width == self.shape[1]):
                self._spools = {
                    reader: Spool(reader, reader.block[0], folder / str(number))
                    for number, reader in enumerate(self.readers)
                    if reader.block and 2 * reader.block[1] > tile.width
                }
            yield
        finally:
            self._spools = {}
            shutil.rmtree(folder, ignore_errors=True)

    def sample(self) -> Patch:
        """The whole stack if it is small, else a mosaic of its windows, parted by NaN."""
        pixels = min(_SAMPLE_VALUES // self.planes, _SAMPLE_PIXELS)
        expected = self.present[:, 0] if self.is_covariance else self.present
        return sample_patches(self.read, self.shape, pixels, _SAMPLE_GAP, expected)

    def notes(self) -> tuple[str, ...]:
        """What was decided in reading, each thing once."""
        described = [reader.metadata for reader in self.readers]
        reasons = {each.units: each.units_reason for each in described[::-1] if each.units_reason != NO_DATA}
        notes = [f"read as {units} ({reason})" for units, reason in reasons.items() if reason]
        if len(reasons) > 1:
            notes.append("the dates were read in different units; if that is wrong, pass --units")
        if empty := [reader.path.name for reader in self.readers if reader.metadata.units_reason == NO_DATA]:
            notes.append(f"no data was found in {', '.join(empty)}")
        if any(record.is_despeckled(metadata.tags) for metadata in described):
            notes.append("some dates are despeckled already, and so break the noise model; use the originals")
        if len({part.place for part in self.parts}) > 1:
            notes.append("the grids differ by whole pixels, and were aligned")
        if lacking := [label for label, has in zip(self.labels, self.present, strict=True) if not has.all()]:
            notes.append(f"a polarisation is missing on {', '.join(lacking)}")
        return tuple(dict.fromkeys([*notes, *(note for metadata in described for note in metadata.notes)]))


def read_series(
    inputs: Sequence[str | os.PathLike[str]], options: ReadOptions | None = None, stacked: bool = False
) -> np.ndarray:
    """All dates in these files, folders and globs, as intensities (T, C, H, W) or as (T, H, W, D, D)."""
    with open_series(find_dates(inputs, options=options), options, stacked) as series:
        return series.read().pixels


@contextmanager
def open_series(
    dates: Sequence[Date],
    options: ReadOptions | None = None,
    stacked: bool = False,
    join: bool = True,
    partial: bool = False,
    looks: Given = None,
    noise: Given = None,
) -> Iterator[SeriesReader]:
    """Open all dates, and check that they fit together.

    Args:
        stacked: the bands of one file are the dates. They are anyway if their names hold dates.
        join: make one scene of a date's files, which turns single-look channels into matrices.
        partial: let a date lack some of the polarisations.
        looks, noise: a number or a raster for all dates, in place of the products' own.
    """
    if not dates:
        raise ValueError("a series needs at least two dates, and none was found")
    by_date = [[date.files] if join else [(file,) for file in date.files] for date in dates]
    sources = [source for date in by_date for source in date]
    _allow_open_files(sum(len(date.files) for date in dates))
    with ExitStack() as stack:
        peers = [file for date in dates for file in date.files]
        lock = threading.Lock()

        def open_part(source: tuple[Path, ...]) -> SceneReader:
            reader = open_scene(source, options=options, peers=peers)
            with lock:
                return stack.enter_context(reader)

        readers = map_files(open_part, sources)
        bands = iter([_bands_of(number, reader) for number, reader in enumerate(readers)])
        found = [
            (date.label, [band for _ in parts for band in next(bands)])
            for date, parts in zip(dates, by_date, strict=True)
        ]
        if stacked or len(dates) == 1:
            found = _dates_in_bands(found[0][1], readers, stacked, len(dates))
        series = SeriesReader(list(zip(sources, readers, strict=True)), found, partial)
        images = ("span",) if series.is_covariance else series.channels
        series.given = stack.enter_context(open_given(looks, noise, series.grid, images))
        yield series


def precision_of(reader: SceneReader) -> np.dtype:
    """The type of the pixels that `reader` gives."""
    real = np.float64 if reader.metadata.storage.dtype in ("float64", "complex128") else np.float32
    return np.result_type(real, np.complex64 if reader.is_covariance else real)


def _bands_of(part: int, reader: SceneReader) -> list[_Band]:
    names = reader.metadata.channels
    if reader.is_covariance:
        found = [polarisation(name) or "" for name in names]
        return [_Band(part, 0, ", ".join(found) if all(found) and reader.metadata.basis == "C" else "")]
    lone = polarisation_of(reader.path) if len(names) == 1 else None
    return [_Band(part, index, polarisation(name) or lone or "") for index, name in enumerate(names)]


def _dates_in_bands(
    bands: list[_Band], readers: Sequence[SceneReader], stacked: bool, count: int
) -> list[tuple[str, list[_Band]]]:
    first = readers[0]
    if stacked and (count > 1 or first.is_covariance):
        raise ValueError("--stacked takes one file of real bands, one band for each date")
    names = [readers[band.part].metadata.channels[band.index] for band in bands]
    if dated := group_bands(names):
        return [(label, [bands[k] for k in members]) for label, members in dated]
    if stacked and len(bands) > 1:
        return [(name, [replace(band, polarisation="")]) for name, band in zip(names, bands, strict=True)]
    hint = "; if its bands are the dates, pass --stacked" * (len(bands) > len(readers))
    raise ValueError(f"{first.path} is a single date, and a series needs at least two{hint}")


def _match_channels(
    fullest: list[_Band], bands: list[_Band], readers: Sequence[SceneReader], partial: bool
) -> Sequence[int]:
    """The place of each of a date's `bands` among those of the fullest date."""
    ours, theirs = ([band.polarisation for band in each] for each in (fullest, bands))
    first, other = readers[fullest[0].part], readers[bands[0].part]
    sizes = {readers[band.part].planes * readers[band.part].is_covariance for band in (*fullest, *bands)}
    complete = len(theirs) == len(ours)
    if len(sizes) == 1:
        if complete and (ours == theirs or not all(ours + theirs)):
            return range(len(ours))
        distinct = all(all(names) and len(set(names)) == len(names) for names in (ours, theirs))
        if distinct and set(theirs) <= set(ours) and (complete or partial):
            return [ours.index(name) for name in theirs]
    raise ValueError(
        f"{other.path} and {first.path} hold different channels: "
        f"{_describe(other, theirs)} against {_describe(first, ours)}"
    )


def _describe(reader: SceneReader, polarisations: list[str]) -> str:
    if reader.is_covariance:
        return f"matrices of {', '.join(reader.metadata.channels)}"
    return f"intensities of {', '.join(polarisations if all(polarisations) else reader.metadata.channels)}"


def _allow_open_files(count: int) -> None:
    """Raise the limit on open files, which is 256 on macOS. A matrix in GeoTIFFs has up to 17."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 17 * count + _SPARE_FILES
        if 0 <= soft < wanted:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard))

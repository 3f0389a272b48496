"""The files of a time series: which belong to one date, in what order, and whether they fit together."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from itertools import chain, groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sartorch.io.discovery import find_scenes
from sartorch.io.names import POLARISATIONS, polarisation
from sartorch.io.reading import ReadOptions, SceneReader, open_scene
from sartorch.io.window import Window, covering_windows, spread_windows
from sartorch.tasks.change.series import check_dates

_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)([-_.]?)(\d\d)\2(\d\d)(?:T(\d{6}))?(?!\d)")
_POLARISATION = re.compile(rf"(?<![a-z0-9])({'|'.join(POLARISATIONS)})(?![a-z0-9])", re.IGNORECASE)
_SAMPLE_VALUES, _SAMPLE_PIXELS = 2**24, 2**19
_SAMPLE_SIDE, _SAMPLE_GAP = 64, 32


class Date(NamedTuple):
    """One acquisition: its name for people, and its file, or one file per polarisation."""

    label: str
    files: tuple[Path, ...]


def find_dates(inputs: Sequence[str | os.PathLike[str]], exclude: Sequence[Path] = ()) -> list[Date]:
    """The dates in files, folders and globs, whose searches leave out ``exclude``.

    They are in order of time if every name holds a date, and otherwise as given. Files of one date, or
    of one name but for the polarisation, make one date if each has a polarisation of its own.
    """
    skipped = [path.resolve() for path in exclude]
    files = []
    for entry in inputs:
        found = sorted(find_scenes(entry), key=_natural_order)
        kept = [file for file in found if not any(file.resolve().is_relative_to(path) for path in skipped)]
        files += found if len(found) == 1 else kept
    times = {file: _time_in(file.name) or _time_in(file.parent.name) for file in files}
    dated = all(times.values())
    keys = {file: times[file] if dated else _POLARISATION.sub("", str(file)) for file in files}
    if dated:
        files.sort(key=keys.__getitem__)
    elif all(polarisation(file.stem) for file in files):
        order = list(dict.fromkeys(keys.values()))
        files.sort(key=lambda file: order.index(keys[file]))
    dates = []
    for key, members in groupby(files, keys.__getitem__):
        group = list(members)
        channels = {polarisation(file.stem) for file in group} - {None}
        joined = (
            [sorted(group, key=_co_polarised_first)] if len(channels) == len(group) else [[f] for f in group]
        )
        dates += [Date(key[:10] if dated else part[0].name, tuple(part)) for part in joined]
    return dates


class SeriesReader:
    """Open dates on one grid, read by windows as one stack.

    With ``stacked``, the bands of a single scene are the dates.
    """

    def __init__(self, dates: Sequence[Date], readers: Sequence[SceneReader], stacked: bool) -> None:
        self.readers, self.stacked = readers, stacked
        first = readers[0]
        self.shape, self.metadata = first.shape, first.metadata
        if stacked and (len(readers) > 1 or first.is_covariance):
            raise ValueError("--stacked takes one file of real bands, one band for each date")
        if not stacked and len(readers) == 1 and first.planes > 1 and not first.is_covariance:
            raise ValueError(f"{first.path} is a single date; if its bands are the dates, pass --stacked")
        self.labels = self.metadata.channels if stacked else tuple(date.label for date in dates)
        check_dates(len(self.labels))
        self._orders = [_band_order(first, reader) for reader in readers]
        self.files = tuple(file for reader in readers for file in reader.metadata.files)
        self.single_look = all(reader.metadata.single_look for reader in readers)
        self.values_per_pixel = len(readers) * first.planes

    def read(self, window: Window) -> np.ndarray:
        """Covariances ``(T, h, w, D, D)`` or intensities ``(T, C, h, w)``."""
        scenes = [reader.read(window).in_basis(self.metadata.basis or "C") for reader in self.readers]
        stack = np.stack([scene.pixels[order] for scene, order in zip(scenes, self._orders, strict=True)])
        return stack.swapaxes(0, 1) if self.stacked else stack

    def sample(self) -> np.ndarray:
        """The whole stack if it is small, else a row of its windows, parted by NaN."""
        pixels = min(_SAMPLE_VALUES // self.values_per_pixel, _SAMPLE_PIXELS)
        if self.shape[0] * self.shape[1] <= pixels:
            return self.read(Window.whole(self.shape))
        count = max(pixels // (_SAMPLE_SIDE * (_SAMPLE_SIDE + _SAMPLE_GAP)), 1)
        spread = spread_windows(self.shape, _SAMPLE_SIDE, count)
        denser = spread_windows(self.shape, _SAMPLE_SIDE, 16 * count)
        parts: list[np.ndarray] = []
        everywhere = covering_windows(self.shape, _SAMPLE_SIDE, _SAMPLE_SIDE)
        for index, window in enumerate(chain(spread, denser, everywhere)):
            if index >= len(spread) and len(parts) > count // 4:
                break
            part = self.read(window)
            channels = (3, 4) if part.ndim == 5 else 1
            if (np.isfinite(part).all(channels).sum(0) >= 2).any():
                gaps = [(0, _SAMPLE_SIDE - window.height), (0, _SAMPLE_SIDE + _SAMPLE_GAP - window.width)]
                padding = [(0, 0), *gaps, (0, 0), (0, 0)] if part.ndim == 5 else [(0, 0), (0, 0), *gaps]
                parts.append(np.pad(part, padding, constant_values=np.nan))
        if not parts:
            raise ValueError("no pixel has data on two dates")
        return np.concatenate(parts, 2 if parts[0].ndim == 5 else 3)


@contextmanager
def open_series(
    dates: Sequence[Date], options: ReadOptions | None = None, stacked: bool = False
) -> Iterator[SeriesReader]:
    """Open all dates, and check that they can be compared."""
    if not dates:
        check_dates(0)
    with ExitStack() as stack:
        opened: dict[Date, SceneReader] = {}
        for date in dict.fromkeys(dates):
            with suppress(ValueError):
                opened[date] = stack.enter_context(open_scene(date.files, options=options))
        # A date whose units cannot be told takes those of the others. Any other fault is raised again.
        units = {reader.metadata.units for reader in opened.values()}
        options = options or ReadOptions()
        if len(units) == 1 and options.units is None:
            options = replace(options, units=units.pop())
        readers = [
            opened.get(date) or stack.enter_context(open_scene(date.files, options=options)) for date in dates
        ]
        yield SeriesReader(dates, readers, stacked)


def _band_order(first: SceneReader, other: SceneReader) -> list[int] | slice:
    """The index that puts the bands of ``other`` in the order of ``first``, or an error if they differ."""
    both = f"{first.path} and {other.path}"
    if first.shape != other.shape:
        sizes = " against ".join(f"{reader.shape[0]} x {reader.shape[1]}" for reader in (first, other))
        raise ValueError(f"{both} are on different grids, {sizes} pixels; co-register them first")
    if not first.metadata.georeference.same_grid(other.metadata.georeference, first.shape):
        raise ValueError(
            f"{both} are on different grids: they cover different ground; co-register them first"
        )
    ours, theirs = _polarisations(first), _polarisations(other)
    named = all(ours) and all(theirs) and ours != theirs
    if (first.is_covariance, first.planes) != (other.is_covariance, other.planes) or (
        named and (first.is_covariance or sorted(ours) != sorted(theirs))
    ):
        raise ValueError(f"{both} hold different channels: {_describe(first)} against {_describe(other)}")
    return [theirs.index(name) for name in ours] if named else slice(None)


def _polarisations(reader: SceneReader) -> list[str]:
    names = reader.metadata.channels
    lone = polarisation(reader.path.stem) if len(names) == 1 else None
    return [polarisation(name) or lone or "" for name in names]


def _describe(reader: SceneReader) -> str:
    names = (
        found or name for found, name in zip(_polarisations(reader), reader.metadata.channels, strict=True)
    )
    return f"{'matrices' if reader.is_covariance else 'intensities'} of {', '.join(names)}"


def _time_in(name: str) -> str:
    """The first date in a name, as sortable text, or an empty string."""
    for year, _, month, day, clock in _DATE.findall(name):
        try:
            return f"{datetime(int(year), int(month), int(day)):%Y-%m-%d}{clock}"
        except ValueError:
            continue
    return ""


def _natural_order(path: Path) -> list[str | int]:
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", str(path)))]


def _co_polarised_first(file: Path) -> int:
    order = ("HH", "VV", *POLARISATIONS)
    return order.index(polarisation(file.stem) or "HH")

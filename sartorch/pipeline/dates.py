"""Which files make one date, and in what order the dates come."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from datetime import datetime
from fnmatch import fnmatch
from itertools import takewhile
from pathlib import Path, PurePath
from typing import NamedTuple

from sartorch.io.companions import Companion, survey
from sartorch.io.options import ReadOptions
from sartorch.io.paths import as_source
from sartorch.io.search import is_glob
from sartorch.names import POLARISATIONS, polarisation

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# 20240131, 2024-01-31 or 2024_01_31, perhaps with T235959, and SNAP's 31Jan2024.
_DATE = re.compile(
    r"(?<!\d)(?:((?:19|20)\d\d)([-_.]?)(\d\d)\2(\d\d)(?:T(\d{6}))?"
    rf"|(\d\d)({'|'.join(_MONTHS)})((?:19|20)\d\d))(?!\d)",
    re.IGNORECASE,
)
_POLARISATION = re.compile(rf"(?<![a-z0-9])({'|'.join(POLARISATIONS)})(?![a-z0-9])", re.IGNORECASE)
_CO_POLARISED_FIRST = ("HH", "VV", *POLARISATIONS)


class Date(NamedTuple):
    """One acquisition: its name for people, and its file, or one file per polarisation."""

    label: str
    files: tuple[Path, ...]


def find_dates(
    inputs: Sequence[str | os.PathLike[str]], exclude: Sequence[Path] = (), options: ReadOptions | None = None
) -> list[Date]:
    """The dates in files, folders, archives and globs; see `group_dates`.

    Masks, previews and the like are left out, and so is what a search finds at or below `exclude`.
    """
    return group_dates(find_date_files(inputs, exclude, options)[0])


def find_date_files(
    inputs: Sequence[str | os.PathLike[str]], exclude: Sequence[Path] = (), options: ReadOptions | None = None
) -> tuple[list[Path], list[Companion]]:
    """The files of `find_dates`, and those that are left out for not being backscatter."""
    found = survey(inputs, options=options)
    if found.errors:
        raise ValueError(next(iter(found.errors.values())))
    named, skipped = set(map(as_source, inputs)), [path.resolve() for path in exclude]

    def is_input(file: Path) -> bool:
        return file in named or not any(file.resolve().is_relative_to(path) for path in skipped)

    files = order_files([scene.path for scene in found.scenes if is_input(scene.path)], inputs)
    return files, [other for other in found.companions if is_input(other.path)]


def order_files(files: Sequence[Path], inputs: Sequence[str | os.PathLike[str]]) -> list[Path]:
    """Files in the order of their inputs, and by name within a folder or a glob: t2 before t10.

    One that is named twice stays twice.
    """
    sources, known = [as_source(given) for given in inputs], set(files)
    if known == set(sources):
        return sources
    numbers = {source: number for number, source in reversed(list(enumerate(sources)))}
    patterns = [(number, str(source)) for source, number in numbers.items() if is_glob(source)]
    keys, last = {}, 0
    for file in files:
        above = [file, *file.parents]
        found = [numbers[path] for path in above if path in numbers]
        found += [number for number, text in patterns if any(fnmatch(str(path), text) for path in above)]
        last = min(found, default=last)
        keys[file] = last, _natural_order(file)
    return sorted(files, key=keys.__getitem__)


def group_dates(files: Sequence[Path]) -> list[Date]:
    """The dates that these files make: in order of time if every one has a date, and otherwise as given.

    A date or a polarisation stands in a file's name or in that of a folder above it. Files of one time, or
    of one name but for the polarisation, make one date if each has a polarisation of its own.
    """
    return [Date(label, tuple(files[k] for k in members)) for label, members in _group(_own_parts(files))]


def group_bands(names: Sequence[str]) -> list[tuple[str, list[int]]]:
    """The label and the bands of each date in one file. Empty unless the bands' names hold several dates."""
    parts = [(name,) for name in names]
    return _group(parts) if len(set(_times(parts))) > 1 else []


def are_dated(files: Sequence[Path]) -> bool:
    """Whether the names of these files hold several dates."""
    return len(set(_times(_own_parts(files)))) > 1


def polarisation_of(file: PurePath) -> str | None:
    """The polarisation in a file's name, or else in that of its folder."""
    return polarisation(file.name) or polarisation(file.parent.name)


def _natural_order(path: PurePath) -> list[str | int]:
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", str(path)))]


def _own_parts(files: Sequence[Path]) -> list[tuple[str, ...]]:
    """The name of each file, then those of its folders, up to the folder that holds them all."""
    parts = [file.absolute().parts for file in files]
    levels = zip(*(each[:-1] for each in parts), strict=False)
    shared = len(list(takewhile(lambda folders: len(set(folders)) == 1, levels)))
    return [each[shared:][::-1] for each in parts]


def _group(names: Sequence[tuple[str, ...]]) -> list[tuple[str, list[int]]]:
    channels = [next(filter(None, map(polarisation, parts)), None) for parts in names]
    times = _times(names)

    def but_for_polarisation(index: int) -> Hashable:
        return tuple(_POLARISATION.sub("", part) for part in names[index])

    def is_one_date(members: list[int]) -> bool:
        return len({channels[k] for k in members} - {None}) == len(members)

    def by_name(members: Iterable[int]) -> list[list[int]]:
        alike = _partition(members, lambda k: but_for_polarisation(k) if channels[k] else k)
        return [date for group in alike for date in ([group] if is_one_date(group) else [[k] for k in group])]

    everything = range(len(names))
    if times:
        simultaneous = _partition(sorted(everything, key=times.__getitem__), times.__getitem__)
        dates = [
            date for group in simultaneous for date in ([group] if is_one_date(group) else by_name(group))
        ]
    else:
        dates = by_name(everything)
    dates = [sorted(date, key=lambda k: _CO_POLARISED_FIRST.index(channels[k] or "HH")) for date in dates]
    short, long = (
        ([times[date[0]][:10] for date in dates], [times[date[0]] for date in dates])
        if times
        else ([names[date[0]][0] for date in dates], ["/".join(names[date[0]][::-1]) for date in dates])
    )
    uses = Counter(short)
    return [(a if uses[a] == 1 else b, date) for a, b, date in zip(short, long, dates, strict=True)]


def _partition(members: Iterable[int], key: Callable[[int], Hashable]) -> list[list[int]]:
    groups = defaultdict(list)
    for member in members:
        groups[key(member)].append(member)
    return list(groups.values())


def _times(names: Sequence[tuple[str, ...]]) -> Sequence[str]:
    """The time of each, as sortable text, or nothing if one has none.

    It is the first in the name, unless all share that one, as they do a stack's reference date.
    """
    found = [[time for part in parts for time in _times_in(part)] for parts in names]
    places = list(zip(*found, strict=False))
    return next((times for times in places if len(set(times)) > 1), places[0] if places else ())


def _times_in(name: str) -> list[str]:
    times = []
    for year, _, month, day, clock, *spelled in _DATE.findall(name):
        if not year:
            day, month, year = spelled[0], _MONTHS.index(spelled[1].lower()) + 1, spelled[2]
        with suppress(ValueError):
            date = f"{datetime(int(year), int(month), int(day)):%Y-%m-%d}"
            times.append(f"{date} {clock[:2]}:{clock[2:4]}:{clock[4:]}" if clock else date)
    return times

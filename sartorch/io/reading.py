"""Opening a product as a scene, whole or by windows."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from . import names, nodata, record
from .discovery import locate
from .formats import open_raster
from .layout import Layout, find_layout
from .raster import Raster, Stack
from .scene import Metadata, Scene
from .units import Decision, check_units, decide_units, to_power
from .window import Window, covering_windows, spread_windows

Source = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_PROBE_SIZE = 128
_PROBE_VALUES = 2**21


@dataclass(frozen=True)
class ReadOptions:
    """What the user says about a file, where the file does not say it or says it wrongly.

    Attributes:
        units: "intensity", "amplitude" or "db". Complex data and matrices ignore it.
        bands: the bands to read, by name or by number from 1.
        dataset: the variable of an .npz, .mat or HDF5 file, NISAR's frequency, or a GDAL subdataset.
        nodata: the stored value that marks nodata, in place of the declared one. With NaN, no
            finite value does, and all zeros are data.
        reciprocal: whether single-look HV and VH are averaged, which gives C3 in place of C4.
            By default they are only if PolSARpro's config.txt says "monostatic".
    """

    units: str | None = None
    bands: tuple[str | int, ...] = ()
    dataset: str | None = None
    nodata: float | None = None
    reciprocal: bool | None = None

    def __post_init__(self) -> None:
        if self.units is not None:
            object.__setattr__(self, "units", check_units(self.units))


def read(source: Source, units: str | None = None, options: ReadOptions | None = None) -> Scene:
    """Read a whole scene. A list of paths is joined into one scene; see `open_scene`."""
    with open_scene(source, units, options) as reader:
        return reader.read()


def read_single_look(source: Source, options: ReadOptions | None = None) -> np.ndarray:
    """The complex channels (C, H, W) of a single-look product, with NaN as nodata."""
    with open_scene(source, options=options) as reader:
        return reader.read_single_look()


def open_scene(source: Source, units: str | None = None, options: ReadOptions | None = None) -> SceneReader:
    """Open a file or product folder for reading by windows.

    Several paths on one grid are joined: single-look files into one covariance field, and
    intensities into the bands of one scene. `units` is short for `ReadOptions(units=...)`.
    """
    options = options or ReadOptions()
    if units is not None:
        options = replace(options, units=units)
    paths = [source] if isinstance(source, str | os.PathLike) else list(source)
    if not paths:
        raise ValueError("no input was given")
    with ExitStack() as on_error:
        rasters = []
        for path in paths:
            rasters.append(open_raster(locate(Path(path)), options.dataset))
            on_error.callback(rasters[-1].close)
        raster = rasters[0] if len(rasters) == 1 else _joined(rasters)
        try:
            reader = SceneReader(raster, options)
        except ValueError as error:
            if str(raster.path) in str(error):
                raise
            raise ValueError(f"{raster.path}: {error}") from error
        on_error.pop_all()
    return reader


def _joined(rasters: Sequence[Raster]) -> Raster:
    for raster in rasters:
        if len(raster.bands) == 1 and not names.polarisation(raster.bands[0].name):
            raster.bands = [replace(raster.bands[0], name=raster.path.stem)]
        if recorded := raster.tags.get(record.UNITS):
            raster.bands = [replace(band, unit=band.unit or recorded) for band in raster.bands]
    kinds = {any(band.dtype.kind == "c" for band in raster.bands) for raster in rasters}
    joined = Stack(rasters[0].path, "joined", rasters)
    if len(kinds) > 1 and not all(names.parse_element(band.name) for band in joined.bands):
        raise ValueError("complex and real files cannot be joined: the real ones have no phase")
    return joined


class SceneReader:
    """An open scene. All that is decided about it is decided once, so that windows agree.

    Attributes:
        shape: (H, W).
        metadata: that of the whole scene.
    """

    def __init__(self, raster: Raster, options: ReadOptions) -> None:
        self._raster = raster
        self.shape = raster.shape
        self.path = raster.path
        self._bands = {index: raster.bands[index] for index in _select(raster, options.bands)}
        if options.nodata is not None:
            self._bands = {i: replace(b, nodata=options.nodata) for i, b in self._bands.items()}
        double = any(band.dtype in (np.float64, np.complex128) for band in self._bands.values())
        self._precision = np.dtype(np.float64 if double else np.float32)
        self._zeros_are_fill = options.nodata is None or not np.isnan(options.nodata)

        probes = self._probe()
        self._layout = self._find_layout(probes, options)
        self._ancillary = {
            band.name or f"band {index + 1}": index
            for index, band in self._bands.items()
            if index not in self._layout.indexes and names.is_ancillary(band.name)
        }
        notes = [*raster.notes, self._layout.note, *self._band_notes()]
        fill = self._settle_nodata(probes, notes)
        decision = self._decide_units(probes, options.units, notes)
        self.metadata = self._describe(decision, fill, notes)

    @property
    def is_covariance(self) -> bool:
        return self.metadata.basis is not None

    @property
    def planes(self) -> int:
        """The real numbers in a pixel: C, or D*D."""
        return len(self.metadata.channels) ** (2 if self.is_covariance else 1)

    def read(self, window: Window | None = None) -> Scene:
        """The scene, or one window of it with that window's georeferencing."""
        window = Window(*window) if window else Window.whole(self.shape)
        window.check_inside(self.shape)
        stored = self._stored(window, self._layout.indexes)
        with np.errstate(over="ignore", invalid="ignore"):
            pixels = self._layout.assemble(self._values(window, stored))
            pixels = to_power(pixels, self.metadata.units)
        if self.is_covariance:
            power = np.einsum("...ii->...", pixels.real)
            pixels[~np.isfinite(power)] = complex(np.nan, np.nan)
        else:
            pixels[np.isinf(pixels)] = np.nan
        georeference = self.metadata.georeference.shifted(window.row, window.column)
        metadata = replace(self.metadata, georeference=georeference)
        return Scene(pixels, metadata, self.read_ancillary(window))

    def read_single_look(self, window: Window | None = None) -> np.ndarray:
        """The complex channels (C, h, w) from which `read` makes power, with NaN as nodata."""
        if not self.metadata.single_look:
            raise ValueError(f"{self.path} is not single-look complex: it holds power, without its phase")
        window = Window(*window) if window else Window.whole(self.shape)
        window.check_inside(self.shape)
        return np.stack(self._layout.vector(self._values(window, self._stored(window, self._layout.indexes))))

    def close(self) -> None:
        self._raster.close()

    def __enter__(self) -> SceneReader:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _stored(self, window: Window, indexes: Sequence[int]) -> dict[int, np.ndarray]:
        return dict(zip(indexes, self._raster.read(window, indexes), strict=True))

    def _missing(self, group: Sequence[int], stored: dict[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        bands, planes = [self._bands[i] for i in group], [stored[i] for i in group]
        return nodata.missing(bands, planes, is_power=self._layout.kind == "intensity")

    def _solid_zeros(self, window: Window, group: Sequence[int], zero: np.ndarray) -> np.ndarray:
        if not (self._zeros_are_fill and zero.any()):
            return np.zeros_like(zero)
        outer = window.grown(nodata.MARGIN, self.shape)
        if outer != window:
            zero = np.logical_and.reduce([plane == 0 for plane in self._raster.read(outer, group)])
        bottom, right = outer.row + outer.height, outer.column + outer.width
        edges = (outer.row == 0, bottom == self.shape[0], outer.column == 0, right == self.shape[1])
        return window.relative_to(outer).crop(nodata.solid_zeros(zero, edges))

    def _values(self, window: Window, stored: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        """The layout's bands in the file's units, with NaN as nodata."""
        mask = self._raster.read_mask(window)
        values = {}
        for group in self._layout.groups:
            absent, zero = self._missing(group, stored)
            absent |= self._solid_zeros(window, group, zero & ~absent)
            if mask is not None:
                absent |= ~mask
            for index in group:
                values[index] = self._bands[index].values(stored[index], self._precision)
                values[index][absent] = np.nan
        return values

    def read_ancillary(self, window: Window) -> dict[str, np.ndarray]:
        """The bands that are not backscatter, each (h, w), with NaN as nodata."""
        found = {}
        for name, index in self._ancillary.items():
            band, stored = self._bands[index], self._raster.read(window, [index])[0]
            found[name] = band.values(stored, self._precision)
            found[name][nodata.missing([band], [stored], is_power=False)[0]] = np.nan
        return found

    def _probe(self) -> dict[Window, dict[int, np.ndarray]]:
        """Stored values from all over the scene, with some data in them if it has any."""
        indexes = list(self._bands)
        if self.shape[0] * self.shape[1] * len(indexes) <= _PROBE_VALUES:
            windows = [Window.whole(self.shape)]
        else:
            count = max(_PROBE_VALUES // (_PROBE_SIZE**2 * len(indexes)), 4)
            windows = spread_windows(self.shape, _PROBE_SIZE, min(count, 64))
        probes = {window: self._stored(window, indexes) for window in windows}

        def count_data(stored: dict[int, np.ndarray]) -> int:
            lacking = (nodata.missing([self._bands[i]], [stored[i]], False) for i in stored)
            return max(int(np.count_nonzero(~(absent | zero))) for absent, zero in lacking)

        found = sum(map(count_data, probes.values()))
        for window in covering_windows(self.shape, 512, 512) if len(windows) > 1 else ():
            if found >= _PROBE_SIZE**2:
                break
            if count := count_data(stored := self._stored(window, indexes)):
                probes[window], found = stored, found + count
        return probes

    def _find_layout(self, probes: dict[Window, dict[int, np.ndarray]], options: ReadOptions) -> Layout:
        planes = {i: np.concatenate([p[i].ravel() for p in probes.values()]) for i in self._bands}
        absent, zero = nodata.missing(list(self._bands.values()), list(planes.values()), False)
        keep = np.flatnonzero(~(absent | zero))
        keep = keep[:: max(len(keep) // 20_000, 1)]
        sample = {i: b.values(planes[i][keep], self._precision) for i, b in self._bands.items()}
        layout = find_layout(self._bands, sample)
        if layout.kind == "vector" and layout.note and options.units:
            # Units were given for bands that only looked like I and Q.
            layout = find_layout({i: replace(b, unit="given") for i, b in self._bands.items()}, sample)
        monostatic = self._raster.storage.config.get("PolarCase", "").lower() == "monostatic"
        if monostatic if options.reciprocal is None else options.reciprocal:
            return layout.with_reciprocity()
        return layout

    def _band_notes(self) -> list[str]:
        used = {*self._layout.indexes, *self._ancillary.values()}
        unused = [b.name or f"band {i + 1}" for i, b in self._bands.items() if i not in used]
        return [
            f"{what}: {', '.join(listed)}"
            for what, listed in (("not backscatter", list(self._ancillary)), ("not read", unused))
            if listed
        ]

    def _settle_nodata(self, probes: dict[Window, dict[int, np.ndarray]], notes: list[str]) -> float | None:
        """Decide what solid zeros are, and return the value that marks nodata in results."""
        group = self._layout.groups[0]
        band, planes = self._bands[group[0]], [stored[group[0]] for stored in probes.values()]
        lacking = {window: self._missing(group, stored) for window, stored in probes.items()}
        solids = [self._solid_zeros(w, group, zero & ~absent) for w, (absent, zero) in lacking.items()]
        has_fill = any(solid.any() for solid in solids)
        if has_fill and self._layout.kind == "intensity" and nodata.zeros_are_dark(planes, solids):
            self._zeros_are_fill = has_fill = False
            notes.append("areas of zeros are taken for dark ground; --nodata 0 makes them nodata")
        elif has_fill:
            notes.append("solid areas of zeros are taken for nodata; --nodata nan keeps them")
        if band.nodata is not None:
            return band.nodata
        marks = np.concatenate(
            [plane[absent].real for plane, (absent, _) in zip(planes, lacking.values(), strict=True)]
        )
        if marks.size and np.isfinite(marks[0]) and marks[0] < 0 and (marks == marks[0]).all():
            notes.append(f"{marks[0]:g} is taken for nodata")
            return float(marks[0])
        return 0.0 if has_fill and not marks.size else None

    def _decide_units(
        self, probes: dict[Window, dict[int, np.ndarray]], given: str | None, notes: list[str]
    ) -> Decision:
        if self._layout.kind != "intensity":
            if given not in (None, "intensity"):
                notes.append(f"--units {given} does not apply to complex data or matrices")
            reason = "matrix elements" if self._layout.kind == "matrix" else "single-look data"
            return Decision("intensity", reason)
        values = [self._values(window, stored) for window, stored in probes.items()]
        samples = [[window[index] for window in values] for index in self._layout.indexes]
        if given:
            negative = sum(np.count_nonzero(window < 0) for window in samples[0])
            if given != "db" and negative > 2 * sum(np.count_nonzero(w > 0) for w in samples[0]):
                notes.append(f"most values are negative, which suggests dB and not {given}")
            return Decision(given, "given")
        bands = [self._bands[index] for index in self._layout.indexes]
        return decide_units(self._raster, bands, samples)

    def _describe(self, decision: Decision, fill: float | None, notes: list[str]) -> Metadata:
        raster, layout = self._raster, self._layout
        channels, basis = layout.channels, layout.basis
        recorded = record.channels(raster.tags)
        whole = len(self._bands) == len(raster.bands)
        if len(recorded) == len(channels) and whole:
            channels = recorded
        if basis and raster.tags.get(record.BASIS) == "T" and raster.storage.axes:
            basis = "T"
        roles = [element.name for element in layout.elements] or channels
        named = dict(zip(layout.indexes, roles, strict=False))
        named |= {index: name for name, index in self._ancillary.items()}
        first = self._bands[layout.indexes[0]]
        storage = replace(
            raster.storage,
            dtype=self._precision.name if first.is_scaled else first.dtype.name,
            band_order=tuple(named[index] for index in self._bands if index in named),
        )
        return Metadata(
            channels=channels,
            basis=basis,
            units=decision.units,
            units_reason=decision.reason,
            nodata=fill,
            georeference=raster.georeference,
            single_look=layout.kind == "vector",
            format=raster.format,
            files=tuple(raster.files),
            notes=tuple(note for note in notes if note),
            tags=raster.tags,
            storage=storage,
        )


def _select(raster: Raster, wanted: Sequence[str | int]) -> list[int]:
    """The indexes of bands given by name, by polarisation or by number from 1."""
    labels = [band.name for band in raster.bands]
    chosen: list[int] = []
    for choice in map(str, wanted):
        found = [index for index, label in enumerate(labels) if label.lower() == choice.lower()]
        if not found and choice.isdecimal() and 1 <= int(choice) <= len(labels):
            found = [int(choice) - 1]
        found = found or [i for i, x in enumerate(labels) if names.polarisation(x) == choice.upper()]
        if not found:
            listed = ", ".join(label or str(index + 1) for index, label in enumerate(labels))
            raise ValueError(f"there is no band {choice!r}; the bands are {listed}")
        chosen += found
    return list(dict.fromkeys(chosen)) or list(range(len(labels)))

"""What a raster's stored bands mean: their layout, nodata and units, decided from one sample."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from sartorch import names
from sartorch.tiling import Window

from . import fill, nodata, record
from .ancillary import ancillary_bands
from .layout import Layout, find_layout
from .options import ReadOptions
from .probing import Probes, probe
from .raster import Band, Raster
from .scene import Carried, Metadata
from .units import Decision, Opinion, check_decibels, decide_units, undisputed_units, weigh_units

_EXAMINED_GROUPS = 4


class Content:
    """The chosen bands of a raster, read as values in the file's units with NaN as nodata."""

    def __init__(self, raster: Raster, options: ReadOptions) -> None:
        self._raster, self._options = raster, options
        self._bands = {index: raster.bands[index] for index in _select(raster, options.bands)}
        if options.nodata is not None:
            self._bands = {i: replace(b, nodata=options.nodata) for i, b in self._bands.items()}
        self._probes: Probes = probe(raster, self._bands)
        ancillary = ancillary_bands(self._bands, self._probes)
        self.layout = self._find_layout(ancillary)
        self._ancillary = {
            self._bands[index].name or f"band {index + 1}": index
            for index in sorted(ancillary - set(self.layout.indexes))
        }
        for index in self.layout.indexes:
            self._bands[index] = _rescaled(self._bands[index], options)
        double = any(self._bands[i].dtype in (np.float64, np.complex128) for i in self.layout.indexes)
        self._precision = np.dtype(np.float64 if double else np.float32)
        self._notes = [*raster.notes, self.layout.note, *self._band_notes()]
        self._fills: list[nodata.Fill] = []
        self._nodata = self._settle_nodata()

    def read(self, window: Window) -> dict[int, np.ndarray]:
        """New arrays of the layout's bands."""
        indexes = self.layout.indexes
        return self._values(window, dict(zip(indexes, self._raster.read(window, indexes), strict=True)))

    def read_ancillary(self, window: Window) -> dict[str, np.ndarray]:
        found = {}
        for name, index in self._ancillary.items():
            band, stored = self._bands[index], self._raster.read(window, [index])[0]
            # The type is wide enough to hold every flag.
            found[name] = band.values(stored, np.result_type(band.dtype, self._precision))
            found[name][nodata.missing([band], [stored], is_power=False)[0]] = np.nan
        return found

    def _values(self, window: Window, stored: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        mask = self._raster.read_mask(window)
        values = {}
        for group in self.layout.groups:
            absent, zero = self._missing(group, stored)
            for found in self._fills:
                equal = nodata.all_equal([stored[i] for i in group], found.value) if found.value else zero
                if (equal & ~absent).any():
                    absent |= self._filled(window, group, found, equal)
            if mask is not None:
                absent |= ~mask
            has_gaps = absent.any()
            for index in group:
                values[index] = self._bands[index].values(stored[index], self._precision)
                if has_gaps:
                    np.copyto(values[index], np.nan, where=absent)
        return values

    def _missing(self, group: Sequence[int], stored: dict[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        bands, planes = [self._bands[i] for i in group], [stored[i] for i in group]
        return nodata.missing(bands, planes, is_power=self.layout.kind == "intensity")

    def _filled(
        self, window: Window, group: Sequence[int], found: nodata.Fill, equal: np.ndarray
    ) -> np.ndarray:
        outer = window.grown(found.margin, self._raster.shape)
        if outer != window:
            equal = nodata.all_equal(self._raster.read(outer, group), found.value)
        return window.relative_to(outer).crop(found.covers(equal, self._edges(outer)))

    def _edges(self, window: Window) -> nodata.Edges:
        bottom, right = window.row + window.height, window.column + window.width
        return (
            window.row == 0,
            bottom == self._raster.shape[0],
            window.column == 0,
            right == self._raster.shape[1],
        )

    def _find_layout(self, ancillary: set[int]) -> Layout:
        planes = {i: np.concatenate([p[i].ravel() for p in self._probes.values()]) for i in self._bands}
        judged = [index for index in self._bands if index not in ancillary] or list(self._bands)
        absent, zero = nodata.missing([self._bands[i] for i in judged], [planes[i] for i in judged], False)
        keep = np.flatnonzero(~(absent | zero))
        keep = keep[:: max(len(keep) // 20_000, 1)]
        with np.errstate(over="ignore"):
            sample = {i: b.values(planes[i][keep], np.dtype(np.float64)) for i, b in self._bands.items()}
        layout = find_layout(self._bands, sample, ancillary)
        if layout.kind == "vector" and layout.note and self._options.units:
            # Units were given for bands that only looked like I and Q.
            layout = find_layout(
                {i: replace(b, unit="given") for i, b in self._bands.items()}, sample, ancillary
            )
        monostatic = self._raster.storage.config.get("PolarCase", "").lower() == "monostatic"
        if monostatic if self._options.reciprocal is None else self._options.reciprocal:
            return layout.with_reciprocity()
        return layout

    def _band_notes(self) -> list[str]:
        used = {*self.layout.indexes, *self._ancillary.values()}
        unused = [b.name or f"band {i + 1}" for i, b in self._bands.items() if i not in used]
        return [
            f"{what}: {', '.join(listed)}"
            for what, listed in (("not backscatter", list(self._ancillary)), ("not read", unused))
            if listed
        ]

    def _settle_nodata(self) -> float | None:
        """Decide which constants are fill, and return the value that marks nodata in results."""
        first = self.layout.groups[0]
        marks = np.concatenate([p[first[0]][self._missing(first, p)[0]].real for p in self._probes.values()])
        seen = (
            [] if self._options.nodata is not None and np.isnan(self._options.nodata) else self._find_fills()
        )
        if (declared := self._bands[first[0]].nodata) is not None:
            return declared
        if marks.size and np.isfinite(marks[0]) and marks[0] < 0 and (marks == marks[0]).all():
            self._notes.append(f"{marks[0]:g} is taken for nodata")
            return float(marks[0])
        return seen[0] if seen and not marks.size else None

    def _find_fills(self) -> list[float]:
        """Set `_fills`, and return the values of those that the sample shows."""
        verdicts: dict[float, list[tuple[nodata.Fill, bool | None]]] = {0.0: []}
        is_plain = self.layout.kind == "intensity"
        for group in self.layout.groups[:_EXAMINED_GROUPS]:
            patches = [
                fill.Patch(stored[group[0]], self._missing(group, stored)[0], self._edges(window))
                for window, stored in self._probes.items()
            ]
            # A result of ours declares its fill, and may well have flat areas.
            others = (
                fill.repeated_values(patches) if is_plain and record.UNITS not in self._raster.tags else []
            )
            for value in (0.0, *others):
                equal = [
                    nodata.all_equal([stored[index] for index in group], value) & ~patch.absent
                    for stored, patch in zip(self._probes.values(), patches, strict=True)
                ]
                verdicts.setdefault(value, []).append(fill.examine(value, patches, equal, is_plain))
        seen = []
        for value, found in verdicts.items():
            outcomes, name = {is_fill for _, is_fill in found}, f"{value:g}" if value else "zeros"
            # Zeros are the custom, and count even if the sample has none.
            if True in outcomes or (not value and False not in outcomes):
                self._fills.append(nodata.Fill(value, any(each.is_clipped for each, _ in found)))
            if True in outcomes:
                seen.append(value)
                self._notes.append(f"solid areas of {name} are taken for nodata; --nodata nan keeps them")
            elif False in outcomes and not value:
                self._notes.append("areas of zeros are taken for dark ground; --nodata 0 makes them nodata")
        return seen

    def _samples(self) -> list[list[np.ndarray]]:
        values = [self._values(window, stored) for window, stored in self._probes.items()]
        return [[window[index] for window in values] for index in self.layout.indexes]

    def weigh_units(self, samples: list[list[np.ndarray]] | None = None) -> Opinion | None:
        """What this raster alone says about its units; None for complex data and matrices."""
        if self.layout.kind != "intensity":
            return None
        return weigh_units(self._raster, self._chosen(), samples or self._samples())

    def _chosen(self) -> list[Band]:
        return [self._bands[index] for index in self.layout.indexes]

    def _decide_units(self, peers: Iterable[Opinion]) -> Decision:
        given = self._options.units
        samples = self._samples() if self.layout.kind == "intensity" else []
        if samples and given:
            decision = Decision(given, "given")
            negative = sum(np.count_nonzero(window < 0) for window in samples[0])
            if given != "db" and negative > 2 * sum(np.count_nonzero(w > 0) for w in samples[0]):
                self._notes.append(f"most values are negative, which suggests dB and not {given}")
        elif samples and (declared := undisputed_units(self._raster, self._chosen(), samples)):
            decision = declared
        elif opinion := self.weigh_units(samples):
            decision = decide_units(opinion, peers)
        else:
            if given not in (None, "intensity"):
                self._notes.append(f"--units {given} does not apply to complex data or matrices")
            return Decision(
                "intensity", "matrix elements" if self.layout.kind == "matrix" else "single-look data"
            )
        if decision.units == "db":
            check_decibels(self._bands[self.layout.indexes[0]], samples[0])
        return decision

    def describe(self, peers: Iterable[Opinion]) -> Metadata:
        """The scene's metadata. This ends the deciding, and lets go of the sample."""
        decision, raster, layout = self._decide_units(peers), self._raster, self.layout
        self._probes = {}
        channels, basis = layout.channels, layout.basis
        recorded = record.channels(raster.tags)
        if len(recorded) == len(channels) and len(self._bands) == len(raster.bands):
            channels = recorded
        if basis and raster.tags.get(record.BASIS) == "T" and raster.storage.axes in ("hwdd", "ddhw"):
            basis = "T"
        roles = [element.name for element in layout.elements] or channels
        named = dict(zip(layout.indexes, roles, strict=False))
        named |= {index: name for name, index in self._ancillary.items()}
        first = self._bands[layout.indexes[0]]
        storage = replace(
            raster.storage,
            dtype=self._precision.name if first.is_scaled else first.dtype.name,
            band_order=tuple(named[index] for index in self._bands if index in named),
            grid=(raster.shape, raster.georeference),
            carried={name: self._carried(self._bands[index]) for name, index in self._ancillary.items()},
        )
        return Metadata(
            channels=channels,
            basis=basis,
            units=decision.units,
            units_reason=decision.reason,
            nodata=self._nodata,
            georeference=raster.georeference,
            single_look=layout.kind == "vector",
            format=raster.format,
            files=tuple(raster.files),
            notes=tuple(note for note in self._notes if note),
            tags=raster.tags,
            storage=storage,
        )

    def _carried(self, band: Band) -> Carried:
        if band.is_scaled:
            return Carried(self._precision.name, None, band.unit)
        return Carried(band.dtype.name, band.nodata, band.unit)


def _rescaled(band: Band, options: ReadOptions) -> Band:
    if options.scale is None and options.offset is None:
        return band
    scale, offset = options.scale, options.offset
    return replace(
        band, scale=band.scale if scale is None else scale, offset=band.offset if offset is None else offset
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

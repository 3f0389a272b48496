"""Which stored bands make which channels: intensities, single-look vectors or matrices."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from math import isqrt

import numpy as np

from sartorch import names
from sartorch.names import Element, matrix_elements

from .raster import MAX_DIMENSION, Band
from .scene import matrix_channels, numbered_channels

Bands = Mapping[int, Band]
Values = Mapping[int, np.ndarray]

_STRIP_BYTES = 2**19


@dataclass(frozen=True)
class Layout:
    """The meaning of a raster's bands.

    Attributes:
        kind: "intensity", "vector" (single-look complex), "matrix" or "interferogram" (two
            amplitudes and their phase difference).
        groups: band indexes that have data or lack it together: one intensity, one complex
            channel (a band, or its I and Q), or all elements of the matrix.
        elements: for a matrix, what each band of its one group is.
        reciprocal: merge the vector's HV and VH.
        gains: factors for the matrix's channels.
    """

    kind: str
    groups: tuple[tuple[int, ...], ...]
    channels: tuple[str, ...]
    basis: str | None = None
    elements: tuple[Element, ...] = ()
    reciprocal: bool = False
    note: str = ""
    gains: tuple[float, ...] = ()

    @property
    def indexes(self) -> list[int]:
        return [index for group in self.groups for index in group]

    def assemble(self, values: Values) -> np.ndarray:
        """Bands (h, w) as (C, h, w) or as matrices (h, w, D, D)."""
        if self.kind == "intensity":
            planes = [values[index] for index in self.indexes]
            return np.stack(planes) if len(planes) > 1 else planes[0][None]
        if self.kind == "matrix":
            planes = [values[index] for index in self.indexes]
            if gains := self.gains:
                planes = [
                    x * (gains[e.row] * gains[e.column]) for x, e in zip(planes, self.elements, strict=True)
                ]
            return assemble_matrices(self.elements, planes)
        vector = self.vector(values)
        powers = [channel.real**2 + channel.imag**2 for channel in vector]
        if len(vector) == 1:
            return np.stack(powers)
        pairs = [(i, j) for i in range(len(vector)) for j in range(i, len(vector))]
        planes = [powers[i] if i == j else vector[i] * vector[j].conj() for i, j in pairs]
        return assemble_matrices([Element("C", i, j) for i, j in pairs], planes)

    def vector(self, values: Values) -> list[np.ndarray]:
        """The complex channels (h, w) of a vector or an interferogram."""
        if self.kind == "interferogram":
            first, second, phase = (values[index] for index in self.indexes)
            vector = [first, second * np.exp(-1j * phase)]
        else:
            vector = [
                values[group[0]] if len(group) == 1 else values[group[0]] + 1j * values[group[1]]
                for group in self.groups
            ]
        if self.reciprocal:
            vector = [vector[0], (vector[1] + vector[2]) / 2**0.5, vector[3]]
        return vector

    def with_reciprocity(self) -> Layout:
        """The C3 layout of four single-look polarisations; any other layout stays as it is."""
        if self.kind != "vector" or self.channels != ("HH", "HV", "VH", "VV"):
            return self
        note = "HV and VH are averaged into a C3 matrix"
        return replace(self, channels=("HH", "HV", "VV"), reciprocal=True, note=note)


def assemble_matrices(elements: Sequence[Element], planes: Sequence[np.ndarray]) -> np.ndarray:
    """Hermitian matrices (..., D, D) from the planes (...) of their upper triangle."""
    dimension = max(element.column for element in elements) + 1
    dtype = np.result_type(planes[0], np.complex64)
    matrices = np.zeros((*planes[0].shape, dimension, dimension), dtype)
    for rows in _strips(matrices):
        for (_, row, column, part), whole in zip(elements, planes, strict=True):
            upper, lower, plane = (
                matrices[rows, ..., row, column],
                matrices[rows, ..., column, row],
                whole[rows],
            )
            if part == "imag":
                upper.imag, lower.imag = plane, -plane
            else:
                upper.real = lower.real = plane.real
                if row != column and not part:
                    upper.imag, lower.imag = plane.imag, -plane.imag
    return matrices


def split_matrices(elements: Sequence[Element], matrices: np.ndarray) -> np.ndarray:
    """The real planes (N, h, w) of matrices (h, w, D, D)."""
    planes = np.empty((len(elements), *matrices.shape[:2]), matrices.real.dtype)
    for rows in _strips(matrices):
        for (_, row, column, part), plane in zip(elements, planes, strict=True):
            entry = matrices[rows, :, row, column]
            plane[rows] = entry.imag if part == "imag" else entry.real
    return planes


def _strips(matrices: np.ndarray) -> list[slice]:
    """Runs of rows that stay in the processor's cache while each element is visited in turn."""
    step = max(_STRIP_BYTES * len(matrices) // max(matrices.nbytes, 1), 1)
    return [slice(start, start + step) for start in range(0, len(matrices), step)]


def find_layout(bands: Bands, sample: Values, ancillary: Collection[int] = ()) -> Layout:
    """Tell the layout from the bands' names and types, or else from a sample of their values.

    The bands `ancillary` are no backscatter, and count only if there are no others.
    """
    rest = {index: band for index, band in bands.items() if index not in ancillary} or bands
    layout = (
        named_layout(bands)
        or _complex_matrix(rest, {index: sample[index] for index in rest})
        or _complex_channels(rest)
        or _unnamed_matrix(bands, sample)
        or _unnamed_quadrature(rest, sample)
        or _intensities(rest)
    )
    if layout.kind != "intensity" and len(layout.channels) > MAX_DIMENSION:
        raise ValueError(
            f"{len(layout.channels)} complex channels are more than the limit of {MAX_DIMENSION}; "
            "choose some with --bands"
        )
    return layout


def named_layout(bands: Bands) -> Layout | None:
    """The layout of bands whose names say that they belong together."""
    return (
        _named_matrix(bands)
        or _polarisation_products(bands)
        or _named_quadrature(bands)
        or _interferogram(bands)
    )


def _named_matrix(bands: Bands) -> Layout | None:
    found = {
        index: element
        for index, band in bands.items()
        if (element := names.parse_element(band.name)) and element.row <= element.column
    }
    # Real diagonal elements are separate intensities; a complex C11 is a 1 x 1 matrix.
    if all(e.row == e.column and bands[index].dtype.kind != "c" for index, e in found.items()):
        return None
    bases = {element.basis for element in found.values()}
    if len(bases) > 1:
        raise ValueError("there are both C and T elements; choose one matrix with --bands")
    basis, dimension = bases.pop(), max(element.column for element in found.values()) + 1
    _check_complete(found, bands, basis, dimension)
    channels = matrix_channels(basis, dimension)
    return Layout("matrix", (tuple(found),), channels, basis, tuple(found.values()))


def _check_complete(found: Mapping[int, Element], bands: Bands, basis: str, dimension: int) -> None:
    present = []
    for index, element in found.items():
        if element.row == element.column:
            present += [] if element.part == "imag" else [element._replace(part="")]
        elif not element.part and bands[index].dtype.kind == "c":
            present += [element._replace(part="real"), element._replace(part="imag")]
        else:
            present.append(element)
    if missing := [e.name for e in matrix_elements(basis, dimension) if e not in present]:
        raise ValueError(f"the {basis}{dimension} matrix is missing {', '.join(missing)}")
    if twice := {element.name for element in present if present.count(element) > 1}:
        raise ValueError(f"there is more than one {min(twice)}; choose one matrix with --bands")


def _polarisation_products(bands: Bands) -> Layout | None:
    """NISAR's and UAVSAR's covariance terms HHHH, HHHV, HVHV and so on."""
    terms = {
        index: (name[:2], name[2:])
        for index, band in bands.items()
        if (name := band.name.upper())[:2] in names.POLARISATIONS and name[2:] in names.POLARISATIONS
    }
    if all(first == second for first, second in terms.values()):
        return None
    used = {name for pair in terms.values() for name in pair}
    # A channel's row holds one stored term more than the next channel's.
    leading = [first for first, _ in terms.values()]
    channels = sorted(used, key=lambda name: (-leading.count(name), name))
    wanted = [(first, second) for i, first in enumerate(channels) for second in channels[i:]]
    if missing := ["".join(pair) for pair in wanted if pair not in terms.values()]:
        raise ValueError(f"the covariance matrix is missing {', '.join(missing)}")
    terms = {index: pair for index, pair in terms.items() if pair in wanted}
    elements = tuple(Element("C", channels.index(a), channels.index(b)) for a, b in terms.values())
    layout = Layout("matrix", (tuple(terms),), tuple(channels), "C", elements)
    if channels in (["HH", "HV", "VV"], ["HH", "VH", "VV"]):
        # These products hold the mean of HV and VH, and C3 is made of its product with the root of two.
        note = f"{channels[1]} is multiplied by the root of two, as a C3 matrix has it"
        return replace(layout, gains=(1.0, 2**0.5, 1.0), note=note)
    return layout


def _named_quadrature(bands: Bands) -> Layout | None:
    found: dict[str, list[tuple[str, int]]] = {"real": [], "imag": []}
    for index, band in bands.items():
        if band.dtype.kind != "c" and (parsed := names.quadrature_part(band.name)):
            found[parsed[0]].append((parsed[1], index))
    # A lone "I" is as likely an intensity; a lone Q is always half of something.
    if not found["imag"]:
        return None
    real, imag = sorted(found["real"]), sorted(found["imag"])
    if [name for name, _ in real] != [name for name, _ in imag]:
        listed = ", ".join(bands[index].name for _, index in real + imag)
        raise ValueError(f"an I or Q band is missing: {listed} do not make pairs")
    pairs = sorted(((i, q), name) for (name, i), (_, q) in zip(real, imag, strict=True))
    return _vector([group for group, _ in pairs], [name for _, name in pairs])


def _interferogram(bands: Bands) -> Layout | None:
    def having(*wanted: str) -> list[int]:
        return [i for i, band in bands.items() if set(names.words(band.name)) & set(wanted)]

    amplitudes, phases = having("amp", "ampl", "amplitude"), having("phase", "dphase")
    if len(amplitudes) != 2 or len(phases) != 1:
        return None
    amplitudes.sort(key=having("slave", "secondary", "sec", "2").__contains__)
    channels = tuple(bands[index].name for index in amplitudes)
    note = f"{channels[0]}, {channels[1]} and {bands[phases[0]].name} make an InSAR pair"
    return Layout("interferogram", ((*amplitudes, *phases),), channels, "C", note=note)


def _complex_matrix(bands: Bands, sample: Values) -> Layout | None:
    """Complex bands that list a matrix or its upper triangle by rows: those of the diagonal are real."""
    if any(band.dtype.kind != "c" for band in bands.values()):
        return None
    is_real = [bool((np.abs(x.imag) <= 1e-4 * x.real).all()) for x in sample.values()]
    dimension = sum(is_real)
    square = [Element("C", row, column) for row in range(dimension) for column in range(dimension)]
    upper = [element for element in square if element.row <= element.column]
    for elements in (square, upper) if dimension > 1 else ():
        if is_real == [element.row == element.column for element in elements]:
            group = tuple(index for index, element in zip(bands, elements, strict=True) if element in upper)
            note = f"the complex bands are taken for a C{dimension} matrix, by rows"
            return Layout("matrix", (group,), matrix_channels("C", dimension), "C", tuple(upper), note=note)
    return None


def _complex_channels(bands: Bands) -> Layout | None:
    found = {index: band.name for index, band in bands.items() if band.dtype.kind == "c"}
    return _vector([(index,) for index in found], list(found.values())) if found else None


def _vector(groups: Sequence[tuple[int, ...]], labels: Sequence[str]) -> Layout:
    """Single-look channels; distinct polarisations are put in the order HH, HV, VH, VV."""
    polarisations = [names.polarisation(label) or "" for label in labels]
    if all(polarisations) and len(set(polarisations)) == len(labels):
        # Dual-pol matrices start with the co-polar channel, as in SNAP and PolSARpro.
        order = ("HH", "VV", "HV", "VH") if len(labels) == 2 else ()
        rank = (*order, *names.POLARISATIONS).index
        ranked = sorted(zip(polarisations, groups, strict=True), key=lambda pair: rank(pair[0]))
        labels, groups = [label for label, _ in ranked], [group for _, group in ranked]
    return Layout("vector", tuple(groups), _distinct(labels), "C" if len(groups) > 1 else None)


def _unnamed_matrix(bands: Bands, sample: Values) -> Layout | None:
    """D*D bands that are the planes of positive semidefinite matrices."""
    dimension = isqrt(len(bands))
    if dimension < 2 or dimension**2 != len(bands):
        return None
    by_rows = matrix_elements("C", dimension)
    diagonal_first = sorted(by_rows, key=lambda element: element.row != element.column)
    planes = np.stack([sample[index].ravel() for index in bands]).astype(np.float64)
    planes = planes[:, np.isfinite(planes).all(axis=0)]
    for elements in (by_rows, diagonal_first) if planes.size else ():
        cross = planes[[element.row != element.column for element in elements]]
        matrices = assemble_matrices(elements, list(planes))
        power = np.diagonal(matrices, axis1=1, axis2=2).real
        bounded = np.abs(matrices) ** 2 <= 1.01 * power[:, :, None] * power[:, None, :]
        if (cross < 0).mean() > 0.02 and (power >= 0).mean() > 0.95 and bounded.mean() > 0.95:
            note = f"the bands are taken for {', '.join(element.name for element in elements)}"
            channels = matrix_channels("C", dimension)
            return Layout("matrix", (tuple(bands),), channels, "C", tuple(elements), note=note)
    return None


def _unnamed_quadrature(bands: Bands, sample: Values) -> Layout | None:
    """Pairs of bands that scatter evenly around zero, as only I and Q do."""
    if len(bands) % 2 or any(band.unit for band in bands.values()):
        return None
    for index in bands:
        values = sample[index][np.isfinite(sample[index])].astype(np.float64)
        if values.size < 64 or abs(values.mean()) >= 0.1 * values.std():
            return None
    indexes = list(bands)
    groups = list(zip(indexes[::2], indexes[1::2], strict=True))
    first, second = (sample[index].ravel() for index in groups[0])
    both = np.isfinite(first) & np.isfinite(second)
    # Two bands in dB that happen to centre on zero rise and fall together; I and Q do not.
    if abs(np.mean(np.sign(first[both]) * np.sign(second[both]))) > 0.1:
        return None
    return replace(_vector(groups, [""] * len(groups)), note="the bands are taken for I and Q")


def _intensities(bands: Bands) -> Layout:
    channels = _distinct([band.name for band in bands.values()])
    return Layout("intensity", tuple((index,) for index in bands), channels)


def _distinct(labels: Sequence[str]) -> tuple[str, ...]:
    numbered = numbered_channels(len(labels))
    return tuple(
        f"{label} {index + 1}" if label and labels.count(label) > 1 else label or numbered[index]
        for index, label in enumerate(labels)
    )

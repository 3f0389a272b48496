"""Polarimetric descriptors, and how well an estimate keeps them.

``basis`` is ``lexicographic`` for covariances of (HH, sqrt(2) HV, VV), or ``pauli`` for coherencies T3.
"""

import math

import torch
from torch import Tensor

from sartorch import checks
from sartorch.linalg.decomposition import eigh
from sartorch.linalg.packing import dimension, pack, unpack
from sartorch.metrics.inputs import Image, as_image, as_pair, intensities, pixels
from sartorch.tasks.arrays import like_input

BASES = ("lexicographic", "pauli")
_HALF = math.sqrt(0.5)
_LEXICOGRAPHIC_TO_PAULI = ((_HALF, 0, _HALF), (_HALF, 0, -_HALF), (0, 1, 0))


def change_basis(planes: Tensor, source: str, target: str) -> Tensor:
    """Quad-pol planes ``(B, 9, H, W)`` in another of the :data:`BASES`."""
    for basis in (source, target):
        checks.one_of("basis", basis, BASES)
    if dimension(planes) != 3:
        raise ValueError(f"this needs quad-pol 3x3 matrices, not D={dimension(planes)}")
    if source == target:
        return planes
    # The change is linear in the planes, so its matrix is what it does to each unit plane.
    units = unpack(torch.eye(9, dtype=planes.dtype)[..., None, None])
    unitary = torch.tensor(_LEXICOGRAPHIC_TO_PAULI, dtype=units.dtype)
    unitary = unitary if target == "pauli" else unitary.mH
    return torch.einsum("ij,bihw->bjhw", pack(unitary @ units @ unitary.mH)[..., 0, 0], planes)


def cloude_pottier(field: Image, basis: str = "lexicographic") -> dict[str, Image]:
    """The ``entropy``, ``anisotropy`` and mean ``alpha`` in degrees, each ``(..., H, W)``, of a 3x3 field."""
    planes, mask = as_image(field)
    return {
        name: like_input(torch.where(mask[:, 0], value, torch.nan).reshape(field.shape[:-2]), field)
        for name, value in _cloude_pottier(change_basis(planes, basis, "pauli")).items()
    }


def signatures(matrix: Image, basis: str = "lexicographic", step: float = 5.0) -> dict[str, Image]:
    """The ``co`` and ``cross`` polar power of one matrix ``(3, 3)``, for every transmitted polarisation.

    Rows are orientations from 0 up to 180 degrees, and columns ellipticities from -45 to 45, ``step`` apart.
    """
    if tuple(matrix.shape) != (3, 3):
        raise ValueError(f"expected one 3x3 matrix, not shape {tuple(matrix.shape)}")
    planes = change_basis(as_image(matrix[None, None] + 0j)[0], basis, "lexicographic").double()
    return {name: like_input(antenna @ planes.flatten(), matrix) for name, antenna in _antennas(step).items()}


def polarimetric_errors(estimate: Image, truth: Image, basis: str = "lexicographic") -> dict[str, float]:
    """The indicators of WisTV's Table I, as mean errors over pixels; 0 is perfect.

    - ``radiometry``: the relative error of the diagonal.
    - ``correlation_amplitude`` (D > 1): the absolute error of the correlation coefficients' magnitude.
    - ``correlation_phase`` (D > 1): that of their phase in degrees, weighted by the true magnitude.
    - ``entropy``, ``anisotropy``, ``alpha`` (D = 3): absolute errors, the last in degrees.
    - ``co_polar``, ``cross_polar`` (D = 3): the relative L2 error of the signature at a span of 1.
    """
    *pair, mask = as_pair(estimate, truth)
    for planes in pair:
        mask = mask & (intensities(planes) > 0).all(1, keepdim=True)
    found, expected = (pixels(planes, mask) for planes in pair)
    size = dimension(found)
    if size == 3:
        found, expected = (change_basis(planes, basis, "lexicographic") for planes in (found, expected))
    errors = {"radiometry": (intensities(found) / intensities(expected) - 1).abs().mean()}
    if size > 1:
        errors |= _correlation_errors(found, expected)
    if size == 3:
        ours, true = (_cloude_pottier(change_basis(x, "lexicographic", "pauli")) for x in (found, expected))
        errors |= {name: (ours[name] - true[name]).abs().mean() for name in true}
        errors |= _signature_errors(found, expected)
    return {name: float(error) for name, error in errors.items()}


def correlation_coefficients(planes: Tensor) -> Tensor:
    """The complex coefficients ``(B, D (D - 1) / 2, H, W)`` of the upper entries, row by row."""
    size = dimension(planes)
    rows, columns = torch.triu_indices(size, size, 1)
    amplitudes = intensities(planes).clamp(min=0).sqrt()
    scale = (amplitudes[:, rows] * amplitudes[:, columns]).clamp(min=torch.finfo(planes.dtype).tiny)
    return torch.complex(planes[:, size::2] / scale, planes[:, size + 1 :: 2] / scale) * _HALF


def _cloude_pottier(pauli_planes: Tensor) -> dict[str, Tensor]:
    values, vectors = eigh(unpack(pauli_planes))
    values = values.clamp(min=0)
    shares = values / values.sum(-1, keepdim=True)
    minor = shares[..., 0] + shares[..., 1]
    return {
        "entropy": torch.special.entr(shares).sum(-1) / math.log(3),
        "anisotropy": torch.where(minor > 0, (shares[..., 1] - shares[..., 0]) / minor, 0),
        "alpha": (shares * vectors[..., 0, :].abs().clamp(max=1).acos()).sum(-1).rad2deg(),
    }


def _correlation_errors(found: Tensor, expected: Tensor) -> dict[str, Tensor]:
    ours, true = correlation_coefficients(found), correlation_coefficients(expected)
    phase_error = (ours * true.conj()).angle().abs().rad2deg()
    return {
        "correlation_amplitude": (ours.abs() - true.abs()).abs().mean(),
        "correlation_phase": (phase_error * true.abs()).sum() / true.abs().sum(),
    }


def _signature_errors(found: Tensor, expected: Tensor) -> dict[str, Tensor]:
    ours, true = ((x / intensities(x).sum(1, keepdim=True)).reshape(9, -1) for x in (found, expected))
    errors = {}
    for name, antenna in _antennas(5.0).items():
        # Signatures are linear in the planes, so a 9x9 factor gives their norms without forming them.
        factor = torch.linalg.qr(antenna.reshape(-1, 9)).R
        errors[f"{name}_polar"] = ((factor @ (ours - true)).norm(dim=0) / (factor @ true).norm(dim=0)).mean()
    return errors


def _antennas(step: float) -> dict[str, Tensor]:
    """Planes ``(orientations, ellipticities, 9)`` whose product with a covariance is the received power."""
    orientation = torch.arange(0, 180, step, dtype=torch.float64).deg2rad()[:, None]
    ellipticity = torch.arange(-45, 45 + step / 2, step, dtype=torch.float64).deg2rad()
    h = orientation.cos() * ellipticity.cos() - 1j * orientation.sin() * ellipticity.sin()
    v = orientation.sin() * ellipticity.cos() + 1j * orientation.cos() * ellipticity.sin()

    def received_by(other_h: Tensor, other_v: Tensor) -> Tensor:
        weights = torch.stack([h * other_h, (h * other_v + v * other_h) * _HALF, v * other_v], -1)
        return pack(weights.conj()[..., :, None] * weights[..., None, :]).movedim(0, -1)

    return {"co": received_by(h, v), "cross": received_by(-v.conj(), h.conj())}

"""The change between covariance (C, lexicographic) and coherency (T, Pauli) matrices."""

import numpy as np

_PAULI_3 = np.array([[1, 0, 1], [1, 0, -1], [0, 2**0.5, 0]]) / 2**0.5

#: U with k_T = U k_C, by D. For D = 3, k_C = (HH, sqrt(2) HV, VV); D = 6 is two such vectors.
_PAULI = {
    2: np.array([[1, 1], [1, -1]]) / 2**0.5,
    3: _PAULI_3,
    4: np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, 1j, -1j, 0]]) / 2**0.5,
    6: np.kron(np.eye(2), _PAULI_3),
}
PAULI_DIMENSIONS = tuple(_PAULI)


def change_basis(matrices: np.ndarray, source: str, target: str) -> np.ndarray:
    """Matrices (..., D, D) in basis `source`, in basis `target`: T = U C U^H."""
    for basis in (source, target):
        if basis not in ("C", "T"):
            raise ValueError(f"the basis is 'C' or 'T', not {basis!r}")
    if source == target:
        return matrices
    dimension = matrices.shape[-1]
    if dimension not in _PAULI:
        raise ValueError(f"there is no Pauli basis for {dimension} x {dimension} matrices")
    unitary = _PAULI[dimension] if target == "T" else _PAULI[dimension].conj().T
    # One large product on flattened matrices is far faster than two tiny ones for each pixel.
    operator = np.kron(unitary, unitary.conj()).astype(np.result_type(matrices, np.complex64))
    changed = (matrices.reshape(-1, dimension**2) @ operator.T).reshape(matrices.shape)
    return np.asarray((changed + changed.swapaxes(-1, -2).conj()) / 2)

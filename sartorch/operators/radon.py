"""The Radon transform, and its inverse by filtered back-projection."""

import math
import warnings

import numpy as np
import torch
from deepinv.physics import LinearPhysics
from scipy import sparse
from torch import Tensor


class Radon(LinearPhysics):
    """From square images ``(B, C, size, size)`` to sums ``(B, C, angles, offsets)`` along lines.

    Only the inscribed disc counts. Line (i, j) has the bearing ``self.angles[i]``, in degrees clockwise
    from up, and passes ``self.offsets[j]`` pixels to the right of the centre, looking along it. A pixel is
    shared between its two nearest lines. The sparse matrix takes about ``25 size^2`` bytes per angle.

    Args:
        size: the image's side, in pixels.
        angles: how many bearings divide the half turn, or with ``half_lines`` the whole turn.
        reach: the largest offset. By default the lines cover the disc.
        half_lines: start each line at its nearest point to the centre, so that opposite bearings differ.
    """

    def __init__(
        self, size: int, angles: int = 180, reach: int | None = None, half_lines: bool = False
    ) -> None:
        super().__init__()
        reach = (size + 1) // 2 if reach is None else reach
        if min(size, angles, reach) < 1:
            raise ValueError(f"size, angles and reach must be positive, not {size}, {angles} and {reach}")
        self.size, self.half_lines = size, half_lines
        self.angles = np.arange(angles) * (360 if half_lines else 180) / angles
        self.offsets = np.arange(-reach, reach + 1)
        matrix = sparse.vstack([self._lines(bearing) for bearing in np.radians(self.angles)], format="csr")
        # Plain attributes, since sparse buffers cannot be copied or saved with their module.
        self._matrices = {False: matrix, True: matrix.T.tocsr()}
        self._tensors: dict[tuple[bool, torch.device, torch.dtype], Tensor] = {}

    def A(self, x: Tensor) -> Tensor:
        if x.shape[-2:] != (self.size, self.size):
            raise ValueError(f"expected images of side {self.size}, not of size {tuple(x.shape[-2:])}")
        return self._multiply(x, transposed=False).unflatten(-1, (len(self.angles), len(self.offsets)))

    def A_adjoint(self, y: Tensor) -> Tensor:
        return self._multiply(y, transposed=True).unflatten(-1, (self.size, self.size))

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_tensors": {}}

    def _lines(self, bearing: float) -> sparse.csr_matrix:
        """The rows ``(offsets, pixels)`` of one bearing."""
        axis = np.arange(self.size, dtype=np.float32) - (self.size - 1) / 2
        right, up = axis[None], -axis[:, None]
        across = right * math.cos(bearing) - up * math.sin(bearing) - int(self.offsets[0])
        inside = (right**2 + up**2 <= self.size**2 / 4) & (across >= 0) & (across < len(self.offsets) - 1)
        if self.half_lines:
            inside &= right * math.sin(bearing) + up * math.cos(bearing) > 0
        pixels = np.flatnonzero(inside)
        share, line = np.modf(across[inside])
        entries = np.r_[1 - share, share], (np.r_[line, line + 1].astype(np.int32), np.r_[pixels, pixels])
        return sparse.csr_matrix(entries, shape=(len(self.offsets), self.size**2))

    def _multiply(self, x: Tensor, transposed: bool) -> Tensor:
        key = (transposed, x.device, x.dtype)
        if key not in self._tensors:
            matrix = self._matrices[transposed]
            rows, columns, values = map(torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data))
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse ")
                tensor = torch.sparse_csr_tensor(rows, columns, values, matrix.shape, check_invariants=False)
                self._tensors[key] = tensor.to(x.device, x.dtype)
        rows = x.reshape(-1, x.shape[-2] * x.shape[-1])
        return torch.stack([self._tensors[key] @ row for row in rows]).reshape(*x.shape[:-2], -1)


class InverseRadon(LinearPhysics):
    """From the line sums of ``radon`` back to images: the paper's C, by filtered back-projection.

    The filter is ``|frequency| ** order`` along the offsets. Order 1 inverts the transform. Order 0.5 makes
    the operator nearly an isometry, so that white noise stays white and gradient steps converge at once.
    """

    def __init__(self, radon: Radon, order: float = 1.0) -> None:
        super().__init__()
        self.radon = radon
        self.length = 2 ** math.ceil(math.log2(2 * len(radon.offsets)))
        # Sampling the ramp's impulse response, not the ramp, keeps the image's mean.
        lags = torch.fft.fftfreq(self.length, 1 / self.length, dtype=torch.float64)
        impulse = torch.where(lags % 2 == 1, -1 / (math.pi * lags) ** 2, 0.25 * (lags == 0))
        turn = 2 * math.pi if radon.half_lines else math.pi
        self.response = (torch.fft.rfft(impulse).real * turn / len(radon.angles)) ** order

    def A(self, x: Tensor) -> Tensor:
        return self.radon.A_adjoint(self._filter(x))

    def A_adjoint(self, y: Tensor) -> Tensor:
        return self._filter(self.radon.A(y))

    def _filter(self, lines: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(lines, self.length) * self.response.to(lines)
        return torch.fft.irfft(spectrum, self.length)[..., : lines.shape[-1]]

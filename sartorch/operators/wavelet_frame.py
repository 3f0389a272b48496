"""An orthogonal wavelet transform at every shift. It spares despeckling the import of deepinv."""

from collections.abc import Sequence

import numpy as np
import pywt
import torch
from torch import Tensor
from torch.nn import functional

from sartorch import checks
from sartorch.kernels import exact_float32

_SHIFTS = [(0, 0), (0, 1), (1, 0), (1, 1)]
# Even a correlation of 0.9 has fallen below 1e-4 there.
_FARTHEST_LAG = 9
_MOST_LEVELS = 14


class WaveletFrame:
    """The sub-bands of real images ``(B, C, H, W)``, which count as zero outside their edges.

    Level j, from 1, has details ``(B, C, 3, S, h, w)``: three orientations, at S = 4^j shifts of the
    image, or S = 1 if not ``undecimated``. The approximation ``(B, C, 1, S, h, w)`` comes last. White
    noise has the same variance in every band as in the image.
    """

    def __init__(self, wavelet: str = "haar", levels: int = 3, undecimated: bool = True) -> None:
        if wavelet not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(wavelet).orthogonal:
            raise ValueError(f"{wavelet!r} is not an orthogonal wavelet, such as haar, db2 or sym4")
        if checks.whole("levels", levels) > _MOST_LEVELS:
            raise ValueError(f"levels must be at most {_MOST_LEVELS}, not {levels}")
        self.wavelet, self.levels = wavelet, levels
        self.bank = [list(map(float, taps)) for taps in pywt.Wavelet(wavelet).filter_bank]
        self.overlaps = _overlaps(self.bank, levels)
        self.shifts = _SHIFTS if undecimated else _SHIFTS[:1]
        self.reach = (pywt.Wavelet(wavelet).dec_len - 1) * (2**levels - 1)

    @exact_float32()
    def analyse(self, x: Tensor) -> list[Tensor]:
        """The details from fine to coarse, then the approximation."""
        bands, smooth, filters = [], x[:, :, None], _filters(self.bank, x)
        for _ in range(self.levels):
            shifted = [functional.pad(smooth, (left, 1 - left, top, 1 - top)) for top, left in self.shifts]
            parts = _split(torch.cat(shifted, 2), filters)
            smooth = parts[:, :, 0]
            bands.append(parts[:, :, 1:])
        return [*bands, smooth[:, :, None]]

    @exact_float32()
    def synthesise(self, bands: Sequence[Tensor], size: Sequence[int]) -> Tensor:
        """The images of this ``size`` (H, W) that the bands describe, averaged over the shifts."""
        smooth, filters = bands[-1][:, :, 0], _filters(self.bank, bands[-1])
        for level in reversed(range(self.levels)):
            height, width = bands[level - 1].shape[-2:] if level else size
            shifted = _merge(torch.cat([smooth[:, :, None], bands[level]], 2), filters)
            aligned = [
                part[..., top : top + height, left : left + width]
                for part, (top, left) in zip(shifted.chunk(len(self.shifts), 2), self.shifts, strict=True)
            ]
            smooth = sum(aligned[1:], aligned[0]) / len(aligned)
        return smooth[:, :, 0]

    def detail_variances(self, correlation: Tensor) -> Tensor:
        """The variances ``(B, levels, 3)`` of the details of unit noise with a Gaussian autocorrelation.

        ``correlation`` ``(B, 2)`` is its value at lag 1, between rows and between columns.
        """
        variances = []
        for level in self.overlaps:
            (low_rows, low_columns), (high_rows, high_columns) = (
                _filtered_variance(overlaps, correlation).unbind(1) for overlaps in level
            )
            variances.append(
                torch.stack([high_rows * low_columns, low_rows * high_columns, high_rows * high_columns], 1)
            )
        return torch.stack(variances, 1)


def _filters(bank: list[list[float]], like: Tensor) -> Tensor:
    """The four filters ``(4, 1, L, L)``, made beside ``like``, since uploading them would cost a wait."""
    low, high = (torch.cat([like.new_full((1,), tap) for tap in taps]) for taps in bank[2:])
    pairs = [(low, low), (high, low), (low, high), (high, high)]
    return torch.stack([torch.outer(*pair) for pair in pairs])[:, None]


def _split(images: Tensor, filters: Tensor) -> Tensor:
    """One level, from ``(B, C, S, H, W)`` to ``(B, C, 4, S, h, w)``. ptwt's would not compile."""
    margin, (height, width) = filters.shape[-1] - 2, images.shape[-2:]
    padded = functional.pad(images, (margin, margin + width % 2, margin, margin + height % 2))
    parts = functional.conv2d(padded.flatten(0, 2)[:, None], filters, stride=2)
    return parts.unflatten(0, images.shape[:3]).transpose(2, 3)


def _merge(parts: Tensor, filters: Tensor) -> Tensor:
    """The inverse of :func:`_split`."""
    parts = parts.transpose(2, 3)
    images = functional.conv_transpose2d(
        parts.flatten(0, 2), filters, stride=2, padding=filters.shape[-1] - 2
    )
    return images[:, 0].unflatten(0, parts.shape[:3])


def _overlaps(bank: list[list[float]], levels: int) -> list[list[list[float]]]:
    """For each level, the autocorrelations of its smoothing and of its detail filter, from lag 0."""
    smooth, found = np.ones(1), []
    for level in range(levels):
        dilation = np.eye(1, 2**level)[0]
        smooth, detail = (np.convolve(smooth, np.kron(taps, dilation)) for taps in bank[:2])
        lags = range(min(len(smooth), _FARTHEST_LAG + 1))
        found.append([[float(x[lag:] @ x[: len(x) - lag]) for lag in lags] for x in (smooth, detail)])
    return found


def _filtered_variance(autocorrelation: list[float], correlation: Tensor) -> Tensor:
    # Numbers in a sum, where a tensor of them would have to be uploaded and waited for.
    first, *overlaps = autocorrelation
    return sum(
        (2 * overlap * correlation ** (lag * lag) for lag, overlap in enumerate(overlaps, 1)),
        0 * correlation + first,
    )

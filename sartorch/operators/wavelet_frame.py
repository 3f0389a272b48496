"""An orthogonal wavelet transform at every shift. It spares despeckling the import of deepinv."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ptwt
import pywt
import torch
from torch import Tensor
from torch.nn import functional

from sartorch import checks
from sartorch.kernels import exact_float32

_SHIFTS = [(0, 0), (0, 1), (1, 0), (1, 1)]
# Even a correlation of 0.9 has fallen below 1e-4 there.
_FARTHEST_LAG = 9


class WaveletFrame:
    """The sub-bands of real images ``(B, C, H, W)``, which count as zero outside their edges.

    Level j, from 1, has details ``(B, C, 3, S, h, w)``: three orientations, at S = 4^j shifts of the
    image, or S = 1 if not ``undecimated``. The approximation ``(B, C, 1, S, h, w)`` comes last. White
    noise has the same variance in every band as in the image.
    """

    def __init__(self, wavelet: str = "haar", levels: int = 3, undecimated: bool = True) -> None:
        if wavelet not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(wavelet).orthogonal:
            raise ValueError(f"{wavelet!r} is not an orthogonal wavelet, such as haar, db2 or sym4")
        checks.whole("levels", levels)
        self.wavelet, self.levels = wavelet, levels
        self.shifts = _SHIFTS if undecimated else _SHIFTS[:1]
        self.reach = (pywt.Wavelet(wavelet).dec_len - 1) * (2**levels - 1)

    @exact_float32()
    def analyse(self, x: Tensor) -> list[Tensor]:
        """The details from fine to coarse, then the approximation."""
        bands, smooth, filters = [], x[:, :, None], _filters(self.wavelet, x)
        for _ in range(self.levels):
            shifted = [functional.pad(smooth, (left, 1 - left, top, 1 - top)) for top, left in self.shifts]
            smooth, *details = ptwt.wavedec2(torch.cat(shifted, 2), filters, mode="zero", level=1)
            bands.append(torch.stack(details[0], 2))
        return [*bands, smooth[:, :, None]]

    @exact_float32()
    def synthesise(self, bands: Sequence[Tensor], size: Sequence[int]) -> Tensor:
        """The images of this ``size`` (H, W) that the bands describe, averaged over the shifts."""
        smooth, filters = bands[-1][:, :, 0], _filters(self.wavelet, bands[-1])
        for level in reversed(range(self.levels)):
            height, width = bands[level - 1].shape[-2:] if level else size
            shifted = ptwt.waverec2((smooth, bands[level].unbind(2)), filters)  # type: ignore[arg-type]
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
        wavelet, smooth, variances = pywt.Wavelet(self.wavelet), np.ones(1), []
        for level in range(self.levels):
            dilation = np.eye(2**level)[0]
            smooth, detail = (np.convolve(smooth, np.kron(f, dilation)) for f in wavelet.filter_bank[:2])
            (low_rows, low_columns), (high_rows, high_columns) = (
                _filtered_variance(taps, correlation).unbind(1) for taps in (smooth, detail)
            )
            variances.append(
                torch.stack([high_rows * low_columns, low_rows * high_columns, high_rows * high_columns], 1)
            )
        return torch.stack(variances, 1)


def _filters(wavelet: str, like: Tensor) -> Any:
    """The filters beside ``like``. Given a name, ptwt would upload them, and wait, in every call."""
    bank = pywt.Wavelet(wavelet).filter_bank
    return ptwt.WaveletTensorTuple(*(torch.cat([like.new_full((1,), tap) for tap in taps]) for taps in bank))


def _filtered_variance(taps: np.ndarray, correlation: Tensor) -> Tensor:
    # Numbers in a sum, where a tensor of them would have to be uploaded and waited for.
    first, *overlaps = np.correlate(taps, taps, "full")[len(taps) - 1 :][: _FARTHEST_LAG + 1].tolist()
    return sum(
        (2 * overlap * correlation ** (lag * lag) for lag, overlap in enumerate(overlaps, 1)),
        0 * correlation + first,
    )

"""A penalty on an image's wavelet details, in place of its pixels."""

import torch
from deepinv.optim import Prior
from torch import Tensor

from sartorch.operators.wavelet_frame import WaveletFrame
from sartorch.prox.cauchy_penalty import Scalar
from sartorch.prox.priors import from_parts, to_parts
from sartorch.speckle.smoothing import mirror


class OnSubbands(Prior):
    """Apply the prox of an entry-wise ``prior`` to the details of ``(B, C, H, W)``, averaged over all shifts.

    The average is free of the blocks that a single shift leaves. It has no penalty in closed form, so
    solvers treat it as they do a denoiser, and report no cost.
    """

    def __init__(self, prior: Prior, wavelet: str = "haar", levels: int = 2) -> None:
        super().__init__()
        self.prior, self.frame = prior, WaveletFrame(wavelet, levels)

    def settings(self) -> dict[str, object]:
        """The arguments that are not attributes of the same name, for saving."""
        return {"wavelet": self.frame.wavelet, "levels": self.frame.levels}

    def prox(self, x: Tensor, g_param: object = None, *, gamma: Scalar = 1.0) -> Tensor:
        margin, step = self.frame.reach, gamma
        if isinstance(step, torch.Tensor):
            step = step.reshape(-1, 1, 1, 1, 1, 1)
        padded = mirror(to_parts(x), margin)
        *details, smooth = self.frame.analyse(padded)
        shrunk = [self.prior.prox(band, gamma=step) for band in details]
        result = self.frame.synthesise([*shrunk, smooth], padded.shape[-2:])
        return from_parts(result[..., margin:-margin, margin:-margin], x)

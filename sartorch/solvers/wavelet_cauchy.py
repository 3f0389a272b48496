"""Despeckling by the Cauchy prox on the logarithm's sub-bands (Karakus and Achim, eqs. 7 to 12)."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn import functional

from sartorch import checks
from sartorch.operators.wavelet_frame import WaveletFrame
from sartorch.prox.cauchy_penalty import cauchy
from sartorch.solvers.despeckler import Calibration, Despeckler
from sartorch.speckle.conditioning import FILL_RADIUS
from sartorch.speckle.estimation.correlation import estimate_correlation
from sartorch.speckle.smoothing import gaussian_blur, mirror

if TYPE_CHECKING:
    from deepinv.optim import Prior

_WINDOW = 5
_LARGEST_GAMMA = 1.5
# Each is a Gaussian's deviation and radius, in pixels.
_FILL, _NEIGHBOURS, _MEAN = (3.0, 15), (1.5, 4), (6.0, 14)


class WaveletCauchy(Despeckler):
    """Despeckle intensities ``(..., H, W)`` in one pass, with no training.

    In units of its speckle, each wavelet detail y of the log image becomes the minimiser of
    ``(x - y)^2 / 2 + weight * log(gamma^2 + x^2)``. The operator is the identity, so one forward-backward
    step of length 1 is exact. Gamma follows the signal's deviation among the neighbouring details, and is
    never below ``sqrt(weight) / 2``. Last, the local mean power is restored.

    Args:
        weight: more is smoother.
        wavelet: an orthogonal wavelet's name. The transform is undecimated.
        levels: how many scales are shrunk.
        prior: a deepinv prior whose prox replaces the Cauchy one, to compare penalties.
    """

    def __init__(
        self, weight: float = 1.5, wavelet: str = "haar", levels: int = 4, prior: "Prior | None" = None
    ) -> None:
        super().__init__()
        checks.positive("weight", weight)
        self.weight, self.prior, self.frame = weight, prior, WaveletFrame(wavelet, levels)
        self.margin = self.frame.reach + _WINDOW // 2 * 2**levels
        self.halo = FILL_RADIUS + _FILL[1] + _NEIGHBOURS[1] + self.margin + _MEAN[1]

    def settings(self) -> dict[str, object]:
        """The arguments that are not attributes of the same name, for saving."""
        return {"wavelet": self.frame.wavelet, "levels": self.frame.levels}

    def fit(self, planes: Tensor, mask: Tensor, calibration: Calibration) -> dict[str, Tensor]:
        _require_intensity(planes)
        return {"correlation": estimate_correlation(planes.detach(), mask).to(planes)}

    def restore(self, planes: Tensor, mask: Tensor, calibration: Calibration) -> Tensor:
        _require_intensity(planes)
        looks, valid = calibration.looks.view(-1, 1, 1, 1), mask.to(planes.dtype)
        bias, deviation = looks.digamma() - looks.log(), looks.polygamma(1).sqrt()
        logs = (planes.log() - bias) / deviation
        logs = torch.where(mask, logs, _local_mean(logs, valid, _FILL))
        # Log speckle has a long dark tail, most of all at few looks, which would pass for detail.
        logs = torch.maximum(logs, gaussian_blur(logs, *_NEIGHBOURS) - 1.25 - looks.sqrt() / 4)

        padded = mirror(logs, self.margin)
        *details, smooth = self.frame.analyse(padded)
        noises = self.frame.detail_variances(calibration.fitted["correlation"]).sqrt().unbind(1)
        shrunk = [self._shrink(band, noise) for band, noise in zip(details, noises, strict=True)]
        logs = self.frame.synthesise([*shrunk, smooth], padded.shape[-2:])
        power = (logs[..., self.margin : -self.margin, self.margin : -self.margin] * deviation).exp()

        # Smoothing a logarithm loses the power of the texture that it removes.
        measured, kept = gaussian_blur(torch.cat([planes, power], 1) * valid, *_MEAN).chunk(2, 1)
        return power * torch.where(mask, measured, 1) / torch.where(mask, kept, 1)

    def _shrink(self, band: Tensor, noise: Tensor) -> Tensor:
        """Details ``(B, 1, 3, S, h, w)``, whose speckle has the deviations ``(B, 3)``."""
        noise = noise.view(-1, 1, 3, 1, 1, 1)
        band = band / noise
        if self.prior is not None:
            return self.prior.prox(band, gamma=1.0) * noise
        squares = band.square().flatten(0, 2)
        for shape in ((_WINDOW, 1), (1, _WINDOW)):
            squares = functional.avg_pool2d(squares, shape, 1, (shape[0] // 2, shape[1] // 2))
        variance = (2 * (squares.view_as(band) - 1)).clamp(max=_LARGEST_GAMMA**2)
        # A hair above the bound, where the prox has a vertical tangent that would magnify rounding.
        return cauchy(band, variance.clamp(min=0.3 * self.weight).sqrt(), self.weight) * noise


def _local_mean(values: Tensor, weights: Tensor, kernel: tuple[float, int]) -> Tensor:
    total, count = gaussian_blur(torch.cat([values * weights, weights], 1), *kernel).chunk(2, 1)
    return total / count.clamp(min=1e-15)


def _require_intensity(planes: Tensor) -> None:
    if planes.shape[1] != 1:
        raise ValueError("method 'cauchy' takes intensities, not covariance matrices; use mulog for those")

"""First guesses of the covariance that are of full rank even at one look."""

import math

import torch
from torch import Tensor

from sartorch.linalg.packing import dimension, trace
from sartorch.speckle.conditioning import condition
from sartorch.speckle.smoothing import gaussian_blur, masked_blur

# A first guess is mostly noise in its small eigenvalues, which the logarithm would magnify.
_CONDITION_NUMBER = 1e3


def log_bias(looks: Tensor) -> Tensor:
    """The mean of the logarithm of unit gamma speckle (MuLoG eq. 33)."""
    return looks.digamma() - looks.log()


def impose_coherence(planes: Tensor, mask: Tensor, looks: Tensor) -> Tensor:
    """Lines 1 to 4 of MuLoG's Algorithm 4: keep powers and phases, and take coherences from a local mean.

    ``planes`` is ``(B, D*D, H, W)``, ``mask`` ``(B, 1, H, W)`` and ``looks`` ``(B,)``. The printed result can
    be indefinite, so it is conditioned too.
    """
    size = dimension(planes)
    if size == 1:
        return planes
    sigma = (size / looks.clamp(max=size) / (2 * math.pi)).sqrt()
    # Nodata keeps a trace of weight, so that its coherence is 0 and not 0 / 0.
    filtered = gaussian_blur(planes * (mask + 1e-9), sigma, radius=math.ceil(math.sqrt(size)))
    gain = 0.99 * _coherence(filtered) / _coherence(planes)
    off_diagonal = planes[:, size:].unflatten(1, (-1, 2)) * gain[:, :, None]
    return condition(torch.cat([planes[:, :size], off_diagonal.flatten(1, 2)], 1), _CONDITION_NUMBER)


def initial_estimate(planes: Tensor, mask: Tensor, looks: Tensor) -> Tensor:
    """MuLoG's Algorithm 4: :func:`impose_coherence`, less the bias that the logarithm will bring."""
    looks = looks if looks.ndim == 4 else looks.view(-1, 1, 1, 1)
    return impose_coherence(planes, mask, looks.mean((1, 2, 3))) * (-log_bias(looks)).exp()


def blended_estimate(planes: Tensor, mask: Tensor, looks: Tensor) -> Tensor:
    """A first guess that keeps each pixel's span and blends its shape with its neighbours'.

    Unlike Algorithm 4 it is the same in every polarimetric basis, and positive definite by construction.
    """
    size, looks = dimension(planes), looks if looks.ndim == 4 else looks.view(-1, 1, 1, 1)
    if size > 1:
        span = trace(planes)
        share = size / (size + 2 * looks)
        blended = planes.lerp(span * masked_blur(planes / span, mask, 1.0, radius=2), share)
        planes = condition(blended, _CONDITION_NUMBER)
    return planes * (-log_bias(looks)).exp()


def _coherence(planes: Tensor) -> Tensor:
    """Coherences ``(B, D (D - 1) / 2, H, W)``, kept off zero, where the modulus has no derivative."""
    size = dimension(planes)
    inverse = planes[:, :size].rsqrt()
    norms = torch.cat([inverse[:, i : i + 1] * inverse[:, i + 1 :] for i in range(size - 1)], 1)
    real, imaginary = planes[:, size::2] * norms, planes[:, size + 1 :: 2] * norms
    return ((real.square() + imaginary.square()) / 2 + 1e-12).sqrt()

"""Any prior or denoiser, as proximal gradient methods use it."""

from typing import Any, Protocol, runtime_checkable

from deepinv.optim import PnP, Prior
from torch import Tensor

from sartorch.denoisers.calling import Denoiser, denoise
from sartorch.prox.cauchy_penalty import Scalar
from sartorch.prox.priors import from_parts, to_parts


@runtime_checkable
class Proximal(Protocol):
    """What forward-backward asks of a prior. ``x`` is ``(B, ...)``, and ``step`` ``(B, 1, ...)``."""

    def backward_step(self, x: Tensor, step: Tensor, memory: Any) -> tuple[Tensor, Any]:
        """The prox, and what the next call gets as its ``memory``. The first gets None."""

    def penalty(self, x: Tensor, step: Tensor) -> Tensor | None:
        """The penalty ``(B,)`` whose prox that is, or None if there is none."""

    def bend(self, step: Tensor) -> Scalar:
        """The largest negative curvature of the penalty, which shortens the longest safe step."""


def as_prior(prior: Any) -> Proximal:
    """One of our penalties, a deepinv ``Prior`` or a ``denoiser(x, sigma)``, behind :class:`Proximal`."""
    if hasattr(prior, "backward_step"):
        return prior
    if type(prior) is PnP:
        return _Denoising(prior.denoiser)
    return _DeepinvPrior(prior) if isinstance(prior, Prior) else _Denoising(prior)


class _DeepinvPrior:
    def __init__(self, prior: Prior) -> None:
        self.prior = prior

    def backward_step(self, x: Tensor, step: Tensor, memory: Any) -> tuple[Tensor, Any]:
        if self.prior.explicit_prior:
            return self.prior.prox(x, gamma=step), None
        return self.prior.prox(x, step.flatten().sqrt(), gamma=step), None

    def penalty(self, x: Tensor, step: Tensor) -> Tensor | None:
        return self.prior(x) if self.prior.explicit_prior else None

    def bend(self, step: Tensor) -> Scalar:
        return 0.0


class _Denoising:
    def __init__(self, denoiser: Denoiser) -> None:
        self.denoiser = denoiser

    def backward_step(self, x: Tensor, step: Tensor, memory: Any) -> tuple[Tensor, Any]:
        # Denoisers are trained on real images, so each part goes through as an image of its own.
        parts, sigma = to_parts(x), step.flatten().sqrt().repeat_interleave(2 if x.is_complex() else 1)
        denoised = denoise(self.denoiser, parts.reshape(-1, *x.shape[1:]), sigma, otherwise=sigma)
        return from_parts(denoised.reshape(parts.shape), x), None

    def penalty(self, x: Tensor, step: Tensor) -> Tensor | None:
        return None

    def bend(self, step: Tensor) -> Scalar:
        return 0.0

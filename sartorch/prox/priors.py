"""The Cauchy penalty and its rivals, as deepinv priors on real or complex batches ``(B, ...)``.

They follow deepinv's convention: ``prior(x)`` is the penalty ``(B,)``, and in ``prior.prox(x, gamma=step)``
the name ``gamma`` means the step. Any setting may be an ``nn.Parameter``.
"""

from typing import Any

import torch
from deepinv.optim import Prior
from torch import Tensor

from sartorch import checks
from sartorch.kernels.tracing import has_values
from sartorch.prox.cauchy_penalty import Scalar, cauchy, shrink
from sartorch.prox.total_variation import gradient, tv_with_dual


class _Penalty(Prior):
    def __init__(self, weight: Scalar = 1.0) -> None:
        super().__init__()
        self.explicit_prior = True
        self.weight = checks.positive("weight", weight)

    def forward(self, x: Tensor, g_param: Scalar | None = None, reduce: bool = False) -> Tensor:
        """The penalty of each item, or with ``reduce`` their sum."""
        values = self.fn(x, g_param)
        return values.sum() if reduce else values

    def backward_step(self, x: Tensor, step: Tensor, memory: Any) -> tuple[Tensor, Any]:
        """The prox, and what its next call may start from."""
        return self.prox(x, gamma=step), None

    def penalty(self, x: Tensor, step: Tensor) -> Tensor | None:
        """The penalty ``(B,)`` that goes with this step."""
        return self(x)

    def bend(self, step: Tensor) -> Scalar:
        """The penalty's largest negative curvature."""
        return 0.0


class Cauchy(_Penalty):
    """``weight * sum(log(1 + |x / gamma|^2))``: the paper's eq. 16, less its constant.

    With ``gamma=None`` it follows the step, as ``margin * sqrt(weight * step) / 2``; margin 1 is the
    sharpest penalty whose prox is convex. deepinv's ``g_param`` overrides ``gamma``.
    """

    def __init__(self, gamma: Scalar | None = None, weight: Scalar = 1.0, margin: Scalar = 1.0) -> None:
        super().__init__(weight)
        self.gamma = checks.positive("gamma", gamma)
        self.margin = checks.positive("margin", margin)

    def least_gamma(self, step: Scalar) -> Scalar:
        """The bound of the paper's Theorem 1."""
        return (self.weight * step) ** 0.5 / 2

    def gamma_for(self, step: Scalar) -> Scalar:
        """The scale that goes with this step."""
        return self.margin * self.least_gamma(step) if self.gamma is None else self.gamma

    def fn(self, x: Tensor, g_param: Scalar | None = None) -> Tensor:
        scale = self.gamma_for(1.0) if g_param is None else g_param
        return _total(self.weight * (x / scale).abs().square().log1p())

    def prox(self, x: Tensor, g_param: Scalar | None = None, *, gamma: Scalar = 1.0) -> Tensor:
        if g_param is None and self.gamma is None:
            return shrink(x, self.gamma_for(gamma), 8 / self.margin**2)
        return cauchy(x, self.gamma_for(gamma) if g_param is None else g_param, self.weight * gamma)

    def penalty(self, x: Tensor, step: Tensor) -> Tensor | None:
        return self(x, self.gamma_for(step))

    def bend(self, step: Tensor) -> Scalar:
        """A scale at which the prox of this step would not be convex is refused."""
        gamma = self.gamma_for(step)
        if self.gamma is not None or isinstance(self.margin, Tensor) or self.margin < 1:
            least = torch.as_tensor(self.least_gamma(step))
            too_sharp = gamma < least * (1 - 1e-6)
            if has_values(too_sharp) and too_sharp.any():
                raise ValueError(
                    f"gamma = {torch.as_tensor(gamma).min():.4g} is below sqrt(step)/2 = {least.max():.4g}, "
                    "so the Cauchy prox is not convex; raise gamma, shorten the step, or leave gamma unset"
                )
        return self.weight / (4 * gamma**2)


class L1(_Penalty):
    """``weight * sum(|x|)``, whose prox is the soft threshold."""

    def fn(self, x: Tensor, g_param: object = None) -> Tensor:
        return _total(self.weight * x.abs())

    def prox(self, x: Tensor, g_param: object = None, *, gamma: Scalar = 1.0) -> Tensor:
        return soft_threshold(x, self.weight * gamma)


class GMC(_Penalty):
    """Selesnick's generalised minimax-concave penalty, ``weight |x|_1`` less a Huber-like envelope.

    The envelope is ``min_v weight |v|_1 + concavity |A (x - v)|^2 / (2 sigma^2)``, and the whole cost stays
    convex for ``concavity`` in [0, 1). The solver ``SaddlePoint`` supplies A and sigma. Alone, the prior
    takes both as 1, and its prox is the firm threshold.
    """

    needs_saddle_point = True

    def __init__(self, weight: Scalar = 1.0, concavity: float = 0.8) -> None:
        super().__init__(weight)
        if not 0 <= concavity < 1:
            raise ValueError(f"concavity must lie in [0, 1), not {concavity}")
        self.concavity = concavity

    def fn(self, x: Tensor, g_param: object = None) -> Tensor:
        size = x.abs().clamp(max=self.weight / self.concavity) if self.concavity else x.abs()
        return _total(self.weight * size - self.concavity * size.square() / 2)

    def prox(self, x: Tensor, g_param: object = None, *, gamma: Scalar = 1.0) -> Tensor:
        size, bend = x.abs(), torch.as_tensor(self.concavity * gamma, dtype=x.real.dtype, device=x.device)
        # From bend 1 on, the prox is not convex and the threshold is hard.
        threshold = self.weight * gamma / bend.clamp(min=1).sqrt()
        ramp = (size - threshold).clamp(min=0) / (1 - bend).clamp(min=1e-12)
        return x.sgn() * torch.minimum(ramp, size)


class TotalVariation(_Penalty):
    """``weight`` times the isotropic total variation of each plane of ``(B, C, H, W)``.

    The real and imaginary parts of a complex image count as two planes. The prox is iterative.
    """

    def __init__(self, weight: Scalar = 1.0, iterations: int = 30) -> None:
        super().__init__(weight)
        self.iterations = iterations

    def fn(self, x: Tensor, g_param: object = None) -> Tensor:
        return _total(self.weight * torch.linalg.vector_norm(gradient(to_parts(x)), dim=-3))

    def prox(self, x: Tensor, g_param: object = None, *, gamma: Scalar = 1.0) -> Tensor:
        return self.warm_prox(x, gamma, None)[0]

    def backward_step(self, x: Tensor, step: Tensor, memory: Any) -> tuple[Tensor, Any]:
        return self.warm_prox(x, step, memory)

    def warm_prox(self, x: Tensor, step: Scalar, dual: Tensor | None) -> tuple[Tensor, Tensor]:
        """The prox from the dual of an earlier call, and the new dual."""
        result, dual = tv_with_dual(to_parts(x), self.weight * step, self.iterations, dual)
        return from_parts(result, x), dual


def soft_threshold(x: Tensor, threshold: Scalar) -> Tensor:
    """Take ``threshold`` off each modulus, and keep the sign or phase."""
    return x.sgn() * (x.abs() - threshold).clamp(min=0)


def to_parts(x: Tensor) -> Tensor:
    """A real batch as it is, or a complex one ``(B, C, ...)`` as real ``(B, 2 C, ...)``."""
    return torch.cat([x.real, x.imag], 1) if x.is_complex() else x


def from_parts(parts: Tensor, like: Tensor) -> Tensor:
    """The inverse of :func:`to_parts`."""
    return torch.complex(*parts.chunk(2, 1)) if like.is_complex() else parts


def _total(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1).sum(1)

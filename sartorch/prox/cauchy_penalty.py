"""The proximal operator of the Cauchy penalty (Karakus and Achim, eqs. 17 to 23)."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sartorch.kernels.op import Op, as_leading_axis
from sartorch.kernels.tracing import has_values, is_transformed

Scalar = float | Tensor

# The prox is a convex problem while the strength 2 step / gamma^2 is at most this.
_CONVEX_STRENGTH = 8.0
# Up to this strength the root is so well conditioned that single precision finds it.
_MILD_STRENGTH = 4.0
# Entries solved at once, so that the formula's many temporaries stay in the cache.
_CPU_BLOCK = 2**16


def cauchy(x: Any, gamma: Scalar, step: Scalar) -> Any:
    """The minimiser over u of ``|x - u|^2 / (2 step) + log(gamma^2 + |u|^2)``, entry by entry.

    ``x`` is a real or complex tensor or array of any shape. ``gamma > 0`` and ``step >= 0`` are numbers, or
    tensors that broadcast with it, and all three get gradients. The result is continuous in ``x`` if
    ``gamma >= sqrt(step) / 2``. Below that there can be two local minima, and the lower is returned.

    >>> cauchy(torch.tensor([0.1, 10.0]), gamma=1.0, step=1.0)
    tensor([0.0334, 9.7980])
    """
    if not isinstance(x, Tensor):
        return cauchy(torch.from_numpy(np.array(x)), gamma, step).detach().numpy()
    if _is_known(gamma) and not _everywhere((gamma > 0) & (gamma < math.inf)):
        raise ValueError(f"gamma must be positive and finite, not {gamma}")
    if _is_known(step) and not _everywhere((step >= 0) & (step < math.inf)):
        raise ValueError(f"step must be finite and not negative, not {step}")
    gamma, step = (v.to(x.device, _finest(x)) if isinstance(v, Tensor) else v for v in (gamma, step))
    return shrink(x, gamma, 2 * step / gamma**2)


def shrink(x: Tensor, gamma: Scalar, strength: Scalar) -> Tensor:
    """:func:`cauchy` at ``strength = 2 step / gamma^2``. A number for it spares a GPU most of the work."""
    if not (x.is_floating_point() or x.is_complex()):
        x = x.float()
    precision = _finest(x)
    known = _is_known(strength)
    convex = known and _everywhere(strength <= _CONVEX_STRENGTH * (1 + 1e-12))
    if known and _everywhere(strength <= _MILD_STRENGTH) and not _needs_gradient(x, gamma, strength):
        precision = torch.promote_types(x.real.dtype, torch.float32)
    gamma, strength = (
        v.to(x.device, precision) if isinstance(v, Tensor) else x.new_full((), v, dtype=precision)
        for v in (gamma, strength)
    )

    parts = (x.real, x.imag) if x.is_complex() else (x,)
    # Beyond this size nothing is taken off, and the fourth power would overflow.
    limit = 1e30 if precision == torch.float64 else 1e8
    squares = [(part.to(precision) / gamma).clamp(-limit, limit).square() for part in parts]
    energy = squares[0] + squares[1] if x.is_complex() else squares[0]
    # With as many axes as each other, vmap can put one more in front of both.
    axes = max(energy.ndim, strength.ndim)
    inputs = [v[(None,) * (axes - v.ndim)] for v in (energy, strength)]
    return x * _GAIN(inputs, settings=[convex])[0].to(x.real.dtype)


def _finest(x: Tensor) -> torch.dtype:
    # Apple GPUs have no double precision.
    return torch.float32 if x.device.type == "mps" else torch.float64


def _gain_by_blocks(inputs: list[Tensor], size: int, settings: list[float]) -> list[Tensor]:
    """The ratio r = u / x, which solves ``(1 - r) (1 + e r^2) = k r`` for e = |x / gamma|^2, strength k."""
    (energy, strength), convex = inputs, bool(settings[0])
    if not energy.is_cpu or energy.numel() <= _CPU_BLOCK:
        return [_gain(energy, strength, convex)]
    energies, strengths = torch.broadcast_tensors(energy, strength)
    blocks = energies.flatten().split(_CPU_BLOCK), strengths.flatten().split(_CPU_BLOCK)
    gains = [_gain(e, k if strength.numel() > 1 else k[0], convex) for e, k in zip(*blocks, strict=True)]
    return [torch.cat(gains).view(energies.shape)]


def _gain_backward(
    gradients: list[Tensor], inputs: list[Tensor], outputs: list[Tensor], size: int, settings: list[float]
) -> list[Tensor | None]:
    """From the gain's equation, since the derivatives of Cardano's radicals are singular where r is not."""
    (energy, strength), (gain,) = inputs, outputs
    # The slope vanishes only at the one vertical tangent that gamma = sqrt(step) / 2 allows.
    slope = (energy * gain * (3 * gain - 2) + 1 + strength).clamp(min=1e-8)
    loss = strength * gain / (1 + energy * gain.square())
    by_strength = -gradients[0] * gain / slope
    by_energy = -by_strength * gain * loss
    return [by_energy.sum_to_size(energy.shape), by_strength.sum_to_size(strength.shape)]


def _allocate(inputs: list[Tensor], size: int, settings: list[float]) -> list[Tensor]:
    return [inputs[0].new_empty(torch.broadcast_tensors(*inputs)[0].shape)]


_GAIN = Op("cauchy_gain", _gain_by_blocks, _allocate, _gain_backward, mapped=as_leading_axis)


def _gain(energy: Tensor, strength: Tensor, convex: bool) -> Tensor:
    # Small roots are lost to cancellation, but this form of the equation hardly depends on them.
    spread = _root(energy, strength, convex).square_().add_(1)
    return spread / (spread + strength)


def _root(energy: Tensor, strength: Tensor, convex: bool) -> Tensor:
    """The best real root of ``v^3 - t v^2 + c v - t``, where t^2 is the energy and c is 1 + strength."""
    t, c = energy.sqrt(), 1 + strength
    third_p = c / 3 - energy / 9
    half_q = t * (energy / 27 + (0.5 - c / 6))
    # Written out, p^3 / 27 + q^2 / 4 has no terms in t^6, whose cancellation is what gives NaN.
    discriminant = (energy / 27 + (27 - 18 * c - c * c) / 108) * energy + c**3 / 27
    radical = discriminant.clamp(min=0).sqrt_().add_(half_q.abs()).clamp_(min=1e-30)
    radical = radical.log_().div_(3).exp_().copysign_(half_q)
    root = t / 3 + radical - third_p / radical
    if convex:
        return root

    radius = (-third_p).clamp(min=1e-20).sqrt()
    angle = (half_q / radius**3).clamp(-1, 1).acos() / 3
    large, small = (t / 3 + 2 * radius * (angle + turn).cos() for turn in (0, 2 * math.pi / 3))
    large_cost, small_cost = ((v - t).square() + strength * v.square().log1p() for v in (large, small))
    return torch.where(discriminant < 0, torch.where(large_cost < small_cost, large, small), root)


def _is_known(value: Scalar) -> bool:
    """Whether the value can be read without waiting for a device."""
    return not isinstance(value, Tensor) or (value.device.type == "cpu" and has_values(value))


def _everywhere(condition: bool | Tensor) -> bool:
    return bool(condition.all() if isinstance(condition, Tensor) else condition)


def _needs_gradient(*values: Scalar) -> bool:
    wanted = any(isinstance(v, Tensor) and v.requires_grad for v in values)
    return is_transformed() or (wanted and torch.is_grad_enabled())

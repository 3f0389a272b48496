"""The proximal operator of isotropic total variation."""

import torch
from torch import Tensor
from torch.nn import functional

from sartorch import checks
from sartorch.kernels.fused import FusedOp


def gradient(images: Tensor) -> Tensor:
    """Forward differences ``(..., 2, H, W)``, down and right, of ``(..., H, W)``; 0 at the far edges."""
    down = functional.pad(images.diff(dim=-2), (0, 0, 0, 1))
    return torch.stack([down, functional.pad(images.diff(dim=-1), (0, 1))], -3)


def divergence(field: Tensor) -> Tensor:
    """Minus the adjoint of :func:`gradient`."""
    down = functional.pad(field[..., 0, :-1, :], (0, 0, 1, 1)).diff(dim=-2)
    return down + functional.pad(field[..., 1, :, :-1], (1, 1)).diff(dim=-1)


def tv(images: Tensor, weight: float | Tensor, iterations: int = 30) -> Tensor:
    """Minimise ``|u - images|^2 / 2 + weight * TV(u)`` for each plane of ``(..., H, W)``.

    This is Chambolle's dual problem, solved by projected gradient with momentum (Beck and Teboulle). It
    keeps no state and always runs all its iterations, so no image depends on another. ``weight`` is a
    number, or broadcasts to ``(..., 1, 1)``.
    """
    return _TV(_as_inputs(images, weight, iterations), 1, [iterations, False])[0].reshape(images.shape)


def tv_with_dual(
    images: Tensor, weight: float | Tensor, iterations: int, dual: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """:func:`tv` from a given dual ``(..., 2, H, W)``, and the last dual, with which to go on.

    The result is ``images + divergence(dual)``, and no vector of the dual is longer than ``weight``.
    """
    inputs = _as_inputs(images, weight, iterations)
    shape = (*images.shape[:-2], 2, *images.shape[-2:])
    dual = images.new_zeros(shape) if dual is None else dual.expand(shape)
    result, dual = _TV([*inputs, dual.reshape(-1, *shape[-3:])], 1, [iterations, True])
    return result.reshape(images.shape), dual.reshape(shape)


def _as_inputs(images: Tensor, weight: float | Tensor, iterations: int) -> list[Tensor]:
    if images.ndim < 2 or not images.is_floating_point():
        raise ValueError(f"expected real images (..., H, W), not {images.dtype} {tuple(images.shape)}")
    checks.whole("iterations", iterations)
    if not isinstance(weight, Tensor):
        weight = images.new_full((), checks.not_negative("the weight", weight))
    weights = weight.to(images).expand(*images.shape[:-2], 1, 1).reshape(-1)
    return [images.reshape(-1, 1, *images.shape[-2:]), weights]


def _allocate(inputs: list[Tensor], size: int, settings: list[float]) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in inputs[::2]]


def _tv_in_torch(inputs: list[Tensor], size: int, settings: list[float]) -> list[Tensor]:
    images, weight, iterations = inputs[0][:, 0], inputs[1].view(-1, 1, 1, 1), int(settings[0])
    dual = ahead = inputs[2] if settings[1] else torch.zeros_like(gradient(images))
    for iteration in range(iterations):
        moved = ahead + gradient(images + divergence(ahead)) / 8
        energy = moved.square().sum(1, keepdim=True)
        outside = energy > weight.square()
        projected = moved * torch.where(outside, weight * torch.where(outside, energy, 1).rsqrt(), 1)
        ahead, dual = projected + iteration / (iteration + 3) * (projected - dual), projected
    return [(images + divergence(dual))[:, None], dual][: len(inputs) - 1]


_TV = FusedOp("total_variation", _tv_in_torch, [1], _allocate, passes=lambda s: (2 * int(s[0]) + 2, 4))

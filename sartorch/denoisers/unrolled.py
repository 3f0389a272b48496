"""Denoisers that know which iteration of MuLoG they serve, and carry that iteration's settings."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn


class Context(NamedTuple):
    """What is known of each image.

    ``mask`` is ``(B, 1, H, W)``, ``looks`` ``(B,)`` and ``correlation`` ``(B, 2)``. ``origin``
    ``(B, D*D, 1, 1)`` holds the channels of the identity matrix.
    """

    mask: Tensor
    looks: Tensor
    correlation: Tensor | None
    origin: Tensor


class StagedDenoiser(nn.Module):
    """Base of denoisers with a learnable stage per iteration. ``log_beta`` scales each stage's beta."""

    def __init__(self, stages: int) -> None:
        super().__init__()
        if stages < 1:
            raise ValueError(f"a denoiser needs at least one stage, not {stages}")
        self.stages = stages
        self.log_beta = nn.Parameter(torch.zeros(stages))

    def step(
        self, iteration: int, channels: Tensor, sigma: Tensor, context: Context, memory: Any
    ) -> tuple[Tensor, Any]:
        """Denoise ``(B, D*D, H, W)``. ``memory`` is what the last step returned, and None at the first."""
        raise NotImplementedError

    def stage_of(self, iteration: int) -> int:
        """Iterations beyond the last stage repeat it."""
        return min(iteration, self.stages - 1)


class Unrolled(StagedDenoiser):
    """A Gaussian denoiser with a learnable beta and sigma per iteration.

    With ``tied=False`` every iteration gets its own copy of the weights.
    """

    def __init__(self, denoiser: Callable[[Tensor, Any], Tensor], stages: int = 6, tied: bool = True) -> None:
        super().__init__(stages)
        self.tied = tied
        module = denoiser if isinstance(denoiser, nn.Module) else _Function(denoiser)
        self.copies = nn.ModuleList([module] if tied else [copy.deepcopy(module) for _ in range(stages)])
        self.log_sigma = nn.Parameter(torch.zeros(stages))

    def step(
        self, iteration: int, channels: Tensor, sigma: Tensor, context: Context, memory: Any
    ) -> tuple[Tensor, Any]:
        stage = self.stage_of(iteration)
        denoiser = self.copies[0 if self.tied else stage]
        return denoise_planes(denoiser, channels, sigma * self.log_sigma[stage].exp()), None


def denoise_planes(denoiser: Callable[[Tensor, Any], Tensor], channels: Tensor, sigma: Tensor) -> Tensor:
    """Pass each plane of ``(B, C, H, W)`` as a grey image of its own, with its image's ``sigma`` ``(B,)``.

    Sigma goes as ``(B*C, 1, 1, 1)``, which deepinv accepts and which broadcasts in a plain function.
    """
    planes = channels.flatten(0, 1)[:, None]
    result = denoiser(planes, sigma[:, None].expand(channels.shape[:2]).reshape(-1, 1, 1, 1))
    if not isinstance(result, Tensor) or result.shape != planes.shape:
        found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"the denoiser returned {found} for a tensor of shape {tuple(planes.shape)}")
    return result.reshape(channels.shape).to(channels.dtype)


class _Function(nn.Module):
    def __init__(self, function: Callable[[Tensor, Any], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        return self.function(x, sigma)

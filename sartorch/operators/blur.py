"""Gaussian blur and decimation: the operator DH of super-resolution."""

import numpy as np
import torch
from deepinv.physics import LinearPhysics
from torch import Tensor

from sartorch import checks

GRIDS = ("centres", "footprint")


class BlurDecimate(LinearPhysics):
    """Blur ``(B, C, factor H, factor W)``, mirrored at its edges, and sample it to ``(B, C, H, W)``.

    Args:
        factor: how many fine pixels span a coarse one.
        blur: the Gaussian's standard deviation, in fine pixels.
        kernel_size: its odd width, in fine pixels.
        grid: with ``centres`` a coarse pixel is centred on the first of its fine pixels, as in
            ``blurred[::factor, ::factor]``. With ``footprint`` it is centred on their block, so that both
            grids cover the same ground.
        mask: optional, ``(B, C, H, W)`` or broadcastable. False marks samples that were not measured.
    """

    factor: int
    centre: float
    mask: Tensor | None

    def __init__(
        self,
        factor: int = 2,
        blur: float = 2.0,
        kernel_size: int = 5,
        grid: str = "centres",
        mask: Tensor | None = None,
    ) -> None:
        super().__init__()
        checks.whole("factor", factor)
        checks.positive("blur", blur)
        checks.whole("kernel_size", kernel_size, odd=True)
        checks.one_of("grid", grid, GRIDS)
        self.factor = factor
        self.centre = (factor - 1) / 2 if grid == "footprint" else 0.0
        self.taps = blur_taps(blur, kernel_size, factor, grid)
        self.register_buffer("mask", mask)
        self._known_sources: dict[tuple[int, torch.device], Tensor] = {}

    def A(self, x: Tensor) -> Tensor:
        if x.shape[-2] % self.factor or x.shape[-1] % self.factor:
            raise ValueError(f"the size {tuple(x.shape[-2:])} is not a multiple of the factor {self.factor}")
        for axis in (-2, -1):
            count = x.shape[axis] // self.factor
            padded = _take(x, axis, self._sources(count, x.device))
            x = self._tap(padded, axis, 0, count) * self.taps[0]
            for shift, weight in enumerate(self.taps[1:], 1):
                x.add_(self._tap(padded, axis, shift, count), alpha=weight)
        return x if self.mask is None else x * self.mask

    def A_adjoint(self, y: Tensor) -> Tensor:
        y = y if self.mask is None else y * self.mask
        for axis in (-1, -2):
            count = y.shape[axis]
            sources = self._sources(count, y.device)
            padded = _zeros(y, axis, len(sources))
            for shift, weight in enumerate(self.taps):
                self._tap(padded, axis, shift, count).add_(y, alpha=weight)
            y = _zeros(y, axis, count * self.factor).scatter_add_(
                axis, _spread(sources, axis, padded), padded
            )
        return y

    def _sources(self, count: int, device: torch.device) -> Tensor:
        """The fine pixel behind each position that the kernel visits on its way over ``count`` samples."""
        if (count, device) in self._known_sources:
            return self._known_sources[count, device]
        first, length = round(self.centre - (len(self.taps) - 1) / 2), count * self.factor
        positions = torch.arange(first, first + length - self.factor + len(self.taps), device=device)
        folded = positions % (2 * length)
        sources = torch.minimum(folded, 2 * length - 1 - folded)
        # Only a plain tensor outlives the mode that it was made in.
        if type(sources) is Tensor and not (torch.compiler.is_compiling() or sources.is_inference()):
            self._known_sources[count, device] = sources
        return sources

    def _tap(self, padded: Tensor, axis: int, shift: int, count: int) -> Tensor:
        samples = slice(shift, shift + (count - 1) * self.factor + 1, self.factor)
        return padded[..., samples] if axis == -1 else padded[..., samples, :]


def blur_taps(blur: float, kernel_size: int, factor: int = 1, grid: str = "centres") -> list[float]:
    """The weights of the fine pixels in a coarse one, along one axis."""
    taps = np.exp(-0.5 * ((np.arange(kernel_size) - kernel_size // 2) / blur) ** 2)
    if grid == "footprint" and factor % 2 == 0:
        taps = np.convolve(taps, [0.5, 0.5])
    return (taps / taps.sum()).tolist()


def _zeros(like: Tensor, axis: int, length: int) -> Tensor:
    shape = list(like.shape)
    shape[axis] = length
    return like.new_zeros(shape)


def _spread(indices: Tensor, axis: int, like: Tensor) -> Tensor:
    shape = list(like.shape)
    shape[axis] = len(indices)
    return (indices if axis == -1 else indices[:, None]).expand(shape)


def _take(x: Tensor, axis: int, indices: Tensor) -> Tensor:
    return x.gather(axis, _spread(indices, axis, x))

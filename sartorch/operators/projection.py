"""Re-projection of an image to phase history, and back-projection, with no stored matrix."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from deepinv.physics import LinearPhysics
from scipy import ndimage
from torch import Tensor

from sartorch import checks
from sartorch.operators.nonuniform_fft import NonuniformFFT, grid_halves
from sartorch.operators.phase_history import SPEED_OF_LIGHT, PhaseHistory

_PROBES_PER_SIDE = 9
_LARGEST_GRID = 2**22
# Transforms are kept between calls up to this many points, of about 60 bytes each.
_KEPT_POINTS = 2**23
# The main lobe is the island around the peak that is above this share of it.
_MAIN_LOBE = 0.25


@dataclass(frozen=True)
class _Subaperture:
    """Pulses whose ranges to the pixels are all ``mix[0] * mean + mix[1] * difference + mix[2]``.

    The mean and the difference are those of the ranges from the two antenna positions in ``nodes``.
    """

    pulses: Tensor
    nodes: Tensor
    mix: Tensor


class Reprojection(LinearPhysics):
    """From complex images ``(B, C, H, W)`` of flat ground to echoes ``(B, C, P, K)``: the paper's Phi.

    ``A`` sums the model of :class:`PhaseHistory` over the pixels, and ``A_adjoint`` is back-projection.
    Over a short stretch of the track, each pulse's range to each pixel is a linear mix of two range maps,
    which turns the sum into one non-uniform FFT. The track is halved until that holds to ``tolerance``, as it
    always does for a single pulse. So any track and any wavefront curvature are allowed, at a cost in time.

    Args:
        history: the geometry. Its samples are not used.
        size: the image's rows and columns. Columns run along +x, and rows along -y, as on a map.
        spacing: the pixel's side, in metres.
        centre: the x and y of the image's centre.
        mask: optional, broadcastable to ``(B, C, P, K)``. False marks missing samples.
        tolerance: the largest phase error of the mix, in radians.
    """

    mask: Tensor | None

    def __init__(
        self,
        history: PhaseHistory,
        size: tuple[int, int],
        spacing: float,
        centre: tuple[float, float] = (0.0, 0.0),
        mask: Tensor | None = None,
        tolerance: float = 0.03,
    ) -> None:
        super().__init__()
        if min(size) < 1:
            raise ValueError(f"size must be 1 pixel or more, not {size}")
        checks.positive("spacing", spacing)
        if not all(map(math.isfinite, centre)):
            raise ValueError(f"centre must be finite, not {centre}")
        self.size, self.tolerance = size, tolerance
        # Plain attributes, since .float() on buffers would cost a wavelength's precision at 10 km.
        self.wavenumbers, self.positions, self.ranges = geometry(history)
        rows, columns = (spacing * (torch.arange(n, dtype=torch.float64) - (n - 1) / 2) for n in size)
        self.x, self.y = centre[0] + columns, centre[1] - rows
        self.register_buffer("mask", mask)
        self.subapertures = list(self._split(torch.arange(len(self.ranges))))
        self._kept: dict[tuple[int, torch.device], NonuniformFFT] = {}

    def A(self, x: Tensor) -> Tensor:
        if tuple(x.shape[-2:]) != tuple(self.size):
            raise ValueError(f"expected images of size {self.size}, not {tuple(x.shape[-2:])}")
        y = _Linear.apply(_as_complex(x), self._project, self._back_project)
        return y if self.mask is None else y * self.mask

    def A_adjoint(self, y: Tensor) -> Tensor:
        expected = (len(self.ranges), len(self.wavenumbers))
        if tuple(y.shape[-2:]) != expected:
            raise ValueError(f"expected {expected} pulses and frequencies, not {tuple(y.shape[-2:])}")
        y = y if self.mask is None else y * self.mask
        return _Linear.apply(_as_complex(y), self._back_project, self._project)

    def main_lobes(self, x: Tensor) -> Tensor:
        """Scatterers ``(..., H, W)`` as the back-projection of every pulse shows them, less sidelobes.

        Once the carrier of the middle pulse is taken out, the response is the same all over the image.
        """
        row, column = (side // 2 for side in self.size)
        ranges = _ranges(self.positions[len(self.positions) // 2, None], self.x, self.y).view(self.size)
        phase = self.wavenumbers.mean() * (ranges - ranges[row, column])
        carrier = torch.polar(torch.ones_like(phase), phase).to(x)
        point = torch.zeros_like(carrier)
        point[row, column] = 1
        response = self._back_project(self._project(point)) * carrier.conj()
        response = response / response[row, column]
        lobes = ndimage.label((response.abs() > _MAIN_LOBE).cpu().numpy())[0]
        response = response * torch.from_numpy(lobes == lobes[row, column]).to(x.device)
        padded = [2 * side for side in self.size]
        image = torch.fft.ifft2(torch.fft.fft2(x * carrier.conj(), padded) * torch.fft.fft2(response, padded))
        return image[..., row : row + self.size[0], column : column + self.size[1]] * carrier

    def _project(self, x: Tensor) -> Tensor:
        images = x.reshape(-1, math.prod(self.size))
        y = x.new_zeros(len(images), len(self.ranges), len(self.wavenumbers))
        for pulses, transform in self._transforms(x.device):
            y[:, pulses] = transform.adjoint(images).unflatten(1, (len(pulses), -1))
        return y.reshape(*x.shape[:-2], *y.shape[1:])

    def _back_project(self, y: Tensor) -> Tensor:
        echoes = y.reshape(-1, *y.shape[-2:])
        x = y.new_zeros(len(echoes), math.prod(self.size))
        for pulses, transform in self._transforms(y.device):
            x += transform.apply(echoes[:, pulses].flatten(1))
        return x.reshape(*y.shape[:-2], *self.size)

    def _transforms(self, device: torch.device) -> Iterator[tuple[Tensor, NonuniformFFT]]:
        points = 0
        for index, part in enumerate(self.subapertures):
            transform = self._kept.get((index, device))
            if transform is None:
                maps = _range_maps(part.nodes, self.x, self.y)
                waves = (part.mix[..., None] * self.wavenumbers).flatten(1)
                transform = NonuniformFFT(waves[:2], maps, waves[2], device)
            points += math.prod(self.size) + len(part.pulses) * len(self.wavenumbers)
            if points <= _KEPT_POINTS:
                self._kept[index, device] = transform
            yield part.pulses.to(device), transform

    def _split(self, pulses: Tensor) -> Iterator[_Subaperture]:
        """Fit the mix on a coarse grid of pixels, and halve the pulses along their track if it fails."""
        antennas = self.positions[pulses]
        centred = antennas - antennas.mean(0)
        along = centred @ torch.linalg.eigh(centred.T @ centred).eigenvectors[:, -1]
        along, order = along.sort(stable=True)
        pulses, antennas = pulses[order], antennas[order]
        # Chebyshev's nodes spread the error of the curvature evenly.
        nodes = antennas[[round(share * (len(pulses) - 1)) for share in (0.146, 0.854)]]
        x, y = (torch.linspace(v[0], v[-1], _PROBES_PER_SIDE, dtype=v.dtype) for v in (self.x, self.y))
        maps = _range_maps(nodes, x, y)
        basis = torch.cat([maps, torch.ones_like(maps[:1])]).T
        wanted = (_ranges(antennas, x, y) - self.ranges[pulses, None]).T
        mix = torch.linalg.lstsq(basis, wanted, rcond=1e-10, driver="gelsd").solution

        error = (basis @ mix - wanted).abs().max() * self.wavenumbers.max()
        band = torch.stack(self.wavenumbers.aminmax())
        rows, columns = grid_halves((mix[:2, :, None] * band).flatten(1), maps)
        fits = 4 * rows * columns <= _LARGEST_GRID
        if fits and (error <= self.tolerance or len(pulses) == 1):
            yield _Subaperture(pulses, nodes, mix)
        elif len(pulses) == 1:
            raise ValueError("the image spans too many range cells; check the spacing, which is in metres")
        else:
            cut = int((along < (along[0] + along[-1]) / 2).sum()) or len(pulses) // 2
            yield from self._split(pulses[:cut])
            yield from self._split(pulses[cut:])


class _Linear(torch.autograd.Function):
    """A linear map whose gradient is its adjoint, so that autograd stores nothing per pulse."""

    @staticmethod
    def forward(x: Tensor, apply: Any, adjoint: Any) -> Tensor:
        return apply(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.linear_map, ctx.adjoint = inputs

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(grad, ctx.adjoint, ctx.linear_map), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return _Linear.apply(tangent, ctx.linear_map, ctx.adjoint)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], x: Tensor, apply: Any, adjoint: Any) -> tuple[Tensor, int]:
        return _Linear.apply(x.movedim(axes[0], 0), apply, adjoint), 0


def geometry(history: PhaseHistory) -> tuple[Tensor, Tensor, Tensor]:
    """The two-way wavenumbers ``(K,)``, positions ``(P, 3)`` and ranges ``(P,)``, in double precision."""
    frequencies, positions = _as_double(history.frequencies), _as_double(history.positions)
    ranges = positions.norm(dim=1) if history.ranges is None else _as_double(history.ranges)
    if not (frequencies.isfinite() & (frequencies > 0)).all():
        raise ValueError("the frequencies must be positive and finite")
    if not (positions.isfinite().all() and ranges.isfinite().all()):
        raise ValueError("the antenna positions and reference ranges must be finite")
    return frequencies * (4 * math.pi / SPEED_OF_LIGHT), positions, ranges


def _ranges(antennas: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """The distances ``(N, H * W)`` from antennas ``(N, 3)`` to the ground points of a grid."""
    east, north, height = antennas.T[..., None, None]
    return ((north - y[:, None]).square() + height.square() + (east - x).square()).sqrt().flatten(1)


def _range_maps(nodes: Tensor, x: Tensor, y: Tensor) -> Tensor:
    first, second = _ranges(nodes, x, y) - nodes.norm(dim=1, keepdim=True)
    return torch.stack([(first + second) / 2, second - first])


def _as_double(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().cpu().double()
    return torch.from_numpy(np.array(values, dtype=np.float64))


def _as_complex(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.complex64))

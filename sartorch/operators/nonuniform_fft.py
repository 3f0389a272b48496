"""Sums of plane waves between two scattered sets of points: a 2-D non-uniform FFT of type 3."""

import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor

# A Kaiser-Bessel kernel of four cells on twice-oversampled grids gives an error of about 1e-3.
_WIDTH, _OVERSAMPLING, _SHAPE = 4, 2, 9.0


class NonuniformFFT:
    """``out[j] = sum_n values[n] exp(i (waves[:, n] . points[:, j] + phases[n]))``, and its exact adjoint.

    ``waves`` is ``(2, N)``, ``points`` ``(2, J)`` and ``phases`` ``(N,)``, in double precision on the CPU.
    Values are spread on a grid, transformed, and interpolated at the points; dividing by the kernel's
    spectrum undoes the blur of both steps.
    """

    def __init__(self, waves: Tensor, points: Tensor, phases: Tensor, device: torch.device) -> None:
        (wave_centre, _), (point_centre, point_reach) = _bounds(waves), _bounds(points)
        cell = math.pi / (_OVERSAMPLING * point_reach)
        halves = grid_halves(waves, points)
        self.lengths = [next_fast_len(_OVERSAMPLING * (2 * half + 1)) for half in halves]
        point_halves = [math.ceil(n / (2 * _OVERSAMPLING) + _WIDTH / 2) for n in self.lengths]
        angles = (points - point_centre) * cell

        self.waves = _Stencil(
            (waves - wave_centre) / cell, halves, _phasor(phases + (waves * point_centre).sum(0)), device
        )
        self.points = _Stencil(
            angles * torch.tensor(self.lengths)[:, None] / (2 * math.pi),
            point_halves,
            _phasor(((points - point_centre) * wave_centre).sum(0)) / _spectrum(angles.float()).prod(0),
            device,
        )
        rows, columns = (
            _spectrum(torch.arange(-half, half + 1) * 2 * math.pi / n)
            for half, n in zip(halves, self.lengths, strict=True)
        )
        self.correction = (1 / (rows[:, None] * columns)).to(device)

    def apply(self, values: Tensor) -> Tensor:
        """From complex ``(B, N)`` to ``(B, J)``."""
        grid = self.waves.spread(values * self.waves.factor) * self.correction
        for axis, length, half in zip((1, 2), self.lengths, self.points.halves, strict=True):
            grid = _centre(torch.fft.ifft(_wrap(grid, axis, length), dim=axis, norm="forward"), axis, half)
        return self.points.interpolate(grid) * self.points.factor

    def adjoint(self, values: Tensor) -> Tensor:
        """From complex ``(B, J)`` to ``(B, N)``."""
        grid = self.points.spread(values * self.points.factor.conj())
        for axis, length, half in zip((1, 2), self.lengths, self.waves.halves, strict=True):
            grid = _centre(torch.fft.fft(_wrap(grid, axis, length), dim=axis), axis, half)
        return self.waves.interpolate(grid * self.correction) * self.waves.factor.conj()


def grid_halves(waves: Tensor, points: Tensor) -> list[int]:
    """The cells on each side of the origin, along both axes, of the grid that the waves are spread on."""
    cells = _bounds(waves)[1] * _bounds(points)[1] * _OVERSAMPLING / math.pi
    return [math.ceil(count + _WIDTH) for count in cells.flatten().tolist()]


class _Stencil:
    """The kernel's weights around ``positions`` ``(2, N)``, in cells, on a grid centred on the origin."""

    def __init__(self, positions: Tensor, halves: list[int], factor: Tensor, device: torch.device) -> None:
        self.halves, self.shape = halves, [2 * half + 1 for half in halves]
        first = (positions - _WIDTH / 2).ceil()
        distances = (first - positions).float().to(device)[:, None] + torch.arange(_WIDTH, device=device)[
            :, None
        ]
        self.weights = _kernel(distances)
        self.corners = ((first[0] + halves[0]) * self.shape[1] + first[1] + halves[1]).long().to(device)
        self.factor = factor.to(device)

    def spread(self, values: Tensor) -> Tensor:
        parts = torch.cat([values.real, values.imag])
        grid, corners = parts.new_zeros(len(parts), math.prod(self.shape)), self.corners.expand_as(parts)
        for row, row_weight in enumerate(self.weights[0]):
            weighted = parts * row_weight
            for column, weight in enumerate(self.weights[1]):
                grid[:, row * self.shape[1] + column :].scatter_add_(1, corners, weighted * weight)
        return torch.complex(*grid.unflatten(1, self.shape).chunk(2))

    def interpolate(self, grid: Tensor) -> Tensor:
        parts = torch.cat([grid.real, grid.imag]).flatten(1)
        corners = self.corners.expand(len(parts), -1)
        values = parts.new_zeros(corners.shape)
        for row, row_weight in enumerate(self.weights[0]):
            line = torch.zeros_like(values)
            for column, weight in enumerate(self.weights[1]):
                line.addcmul_(parts[:, row * self.shape[1] + column :].gather(1, corners), weight)
            values.addcmul_(line, row_weight)
        return torch.complex(*values.chunk(2))


def _kernel(distances: Tensor) -> Tensor:
    """I0(shape * sqrt(1 - (2 d / width)^2)) by its power series, which is exact to single precision."""
    argument = (1 - (distances * (2 / _WIDTH)).square()) * (_SHAPE**2 / 4)
    total = torch.zeros_like(argument)
    for order in range(13, -1, -1):
        total.mul_(argument).add_(1 / math.factorial(order) ** 2)
    return total.mul_(_SHAPE / (_WIDTH * math.sinh(_SHAPE)))


def _spectrum(angles: Tensor) -> Tensor:
    """The kernel's Fourier transform, which is 1 at zero."""
    root = (_SHAPE**2 - (angles * _WIDTH / 2).square()).sqrt()
    return (root - _SHAPE).exp() * _SHAPE / root


def _bounds(points: Tensor) -> tuple[Tensor, Tensor]:
    low, high = points.amin(1, keepdim=True), points.amax(1, keepdim=True)
    return (low + high) / 2, ((high - low) / 2).clamp(min=1e-12)


def _phasor(phases: Tensor) -> Tensor:
    # Whole turns go in double precision; what is left is safe in single.
    reduced = (phases / (2 * math.pi)).frac().float() * (2 * math.pi)
    return torch.complex(reduced.cos(), reduced.sin())


def _wrap(grid: Tensor, axis: int, length: int) -> Tensor:
    """A centred axis, padded with zeros to ``length``, with its origin first."""
    half, shape = grid.shape[axis] // 2, list(grid.shape)
    shape[axis] = length - shape[axis]
    negative, positive = grid.split([half, half + 1], axis)
    return torch.cat([positive, grid.new_zeros(shape), negative], axis)


def _centre(grid: Tensor, axis: int, half: int) -> Tensor:
    """The adjoint of :func:`_wrap`."""
    return torch.cat([grid.narrow(axis, -half, half), grid.narrow(axis, 0, half + 1)], axis)

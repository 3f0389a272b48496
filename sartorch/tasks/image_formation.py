"""Image formation from phase history (Karakus and Achim, eq. 6)."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from sartorch import checks
from sartorch.operators.norm import per_item, squared_norm
from sartorch.operators.phase_history import PhaseHistory
from sartorch.operators.projection import Reprojection, geometry
from sartorch.solvers.forward_backward import ForwardBackward
from sartorch.tasks.arrays import Device, like_input, to_tensor
from sartorch.tasks.penalties import Penalty, choose_prior, wants_gradient

_WEIGHTS = {"cauchy": 4.0, "l1": 0.5, "gmc": 1.0, "tv": 0.1}
_MARGIN = 5.0
# The background counts as no fainter than this share of the brightest amplitude, so that data
# without noise still has its sidelobes removed.
_FAINTEST_BACKGROUND = 2e-3
_POWER_ITERATIONS = 8
# An amplitude of so many times the background's counts half as a scatterer, and half as clutter.
_PROMINENT = 4.0
# When the clutter is put back afterwards, the fit is free to be sparser, and finds the scatterers sooner.
_DEBIASED_STRENGTH = 2.0


@dataclass(frozen=True)
class Formation:
    """A formed image ``(..., H, W)`` and what went into it.

    Attributes:
        image: complex reflectivity.
        matched_filter: the back-projection on the image's scale, to which the RE figure refers: without
            ``debias`` it is divided by ``|A|^2``. None if there is no penalty.
        spacing: the pixel's side, in metres.
        iterations: the most that any channel took.
    """

    image: Any
    matched_filter: Any
    spacing: float
    iterations: int


def form_image(
    history: PhaseHistory,
    size: int | tuple[int, int] = 501,
    spacing: float | None = None,
    *,
    centre: tuple[float, float] = (0.0, 0.0),
    penalty: Penalty | None = "cauchy",
    strength: float = 1.0,
    iterations: int = 20,
    debias: bool | None = None,
    device: Device = None,
) -> Any:
    """Focus phase history to a complex image ``(..., H, W)`` of the ground plane, with +x right and +y up.

    NumPy samples give a NumPy image, and a tensor a tensor. NaN samples and pulses of zeros are missing.

    Args:
        history: from ``sartorch.io.phase_history.read_phase_history``, or ``point_targets.simulate_points``.
        size: the image's side, or its rows and columns.
        spacing: the pixel's side in metres. By default the image spans the unambiguous range, unless its
            pixels would then be coarser than the range resolution.
        centre: the x and y of the image's centre, in metres.
        penalty: ``cauchy``, ``l1``, ``gmc``, ``tv``, a deepinv prior or a denoiser, which sees the image in
            units of its background. None gives the back-projection, in which a point has its own amplitude.
        strength: a factor on the weight of a named penalty.
        iterations: the most that forward-backward may take.
        debias: give the back-projection less the sidelobes of the fitted scatterers, which keeps the level
            of clutter and targets. False gives the fit itself, which is sharper and darker. By default true
            for a named penalty.
        device: where to compute. By default a tensor's own device, or a GPU if there is one.
    """
    return reconstruct(
        history,
        size,
        spacing,
        centre=centre,
        penalty=penalty,
        strength=strength,
        iterations=iterations,
        debias=debias,
        device=device,
    ).image


def reconstruct(
    history: PhaseHistory,
    size: int | tuple[int, int] = 501,
    spacing: float | None = None,
    *,
    centre: tuple[float, float] = (0.0, 0.0),
    penalty: Penalty | None = "cauchy",
    strength: float = 1.0,
    iterations: int = 20,
    debias: bool | None = None,
    device: Device = None,
) -> Formation:
    """:func:`form_image`, with the matched filter, the spacing and the count of iterations."""
    if not isinstance(history, PhaseHistory):
        raise ValueError(f"expected a PhaseHistory, with its geometry, not {type(history).__name__}")
    shape = _as_shape(size)
    solver = None
    if penalty is not None:
        debias = isinstance(penalty, str) if debias is None else debias
        gain = _DEBIASED_STRENGTH if debias and isinstance(penalty, str) else 1
        prior = choose_prior(penalty, gain * checks.positive("strength", strength), _WEIGHTS, _MARGIN)
        solver = ForwardBackward(prior, iterations, accelerate=True)
    spacing = default_spacing(history, max(shape)) if spacing is None else spacing
    checks.positive("spacing", spacing)
    samples = to_tensor(history.samples, device)

    with torch.set_grad_enabled(wants_gradient(samples)):
        y, mask, peak = _measured(samples)
        rows, columns = (0, 0) if solver is None else _guard_band(history, shape, spacing)
        physics = Reprojection(history, (shape[0] + 2 * rows, shape[1] + 2 * columns), spacing, centre, mask)
        back, counts = physics.A_adjoint(y), mask.sum((1, 2, 3), keepdim=True)
        if solver is None:
            image, matched, taken = back / counts, None, 0
        else:
            norm = per_item(squared_norm(physics, back, _POWER_ITERATIONS).sqrt(), back)
            # In this unit, the noise is that of a measurement by an operator of norm 1.
            unit = _background(back) / counts.sqrt() / norm
            solution = solver.to(y.device).solve(y / unit, physics, sigma=norm, norm=norm)
            image, matched, taken = solution.x * unit, back / norm**2, int(solution.iterations.max())
            if debias:
                image, matched = _without_sidelobes(image, y, physics, counts), back / counts

    def output(images: Tensor) -> Any:
        images = images[..., rows : rows + shape[0], columns : columns + shape[1]]
        return like_input((images * peak).reshape(*samples.shape[:-2], *shape), history.samples)

    return Formation(output(image), None if matched is None else output(matched), spacing, taken)


def default_spacing(history: PhaseHistory, side: int) -> float:
    """The unambiguous range over ``side``, or the range resolution if finer; rounded down to two digits."""
    wavenumbers = geometry(history)[0]
    band = float(wavenumbers.max() - wavenumbers.min())
    if band == 0:
        raise ValueError("all frequencies are the same, so there is no range resolution")
    spacing = 2 * math.pi / band * min(1, (len(wavenumbers) - 1) / side)
    digits = 1 - math.floor(math.log10(spacing))
    return math.floor(spacing * 10**digits) / 10**digits


def _without_sidelobes(fit: Tensor, y: Tensor, physics: Reprojection, counts: Tensor) -> Tensor:
    """The back-projection, in which the scatterers of ``fit`` that stand out keep only their main lobes.

    Clutter is left alone, because part of its level is its own sidelobes.
    """

    def restored(scatterers: Tensor) -> Tensor:
        return physics.main_lobes(scatterers) + physics.A_adjoint(y - physics.A(scatterers)) / counts

    image = restored(fit)
    prominence = (image.abs() / (_PROMINENT * _background(image))) ** 4
    return restored(fit * prominence / (1 + prominence))


def _guard_band(history: PhaseHistory, shape: tuple[int, int], spacing: float) -> tuple[int, int]:
    """The rows and columns to solve for on each side of the image, and then to discard.

    Without them, the echoes of what lies outside would be explained by streaks inside. They end where the
    ground starts to alias, since a scatterer and its alias would share one amplitude.
    """
    wavenumbers, positions, _ = geometry(history)
    looks = (positions / positions.norm(dim=1, keepdim=True))[:, :2]
    steps = [wavenumbers.diff().abs().median() * looks.norm(dim=1).max()]
    if len(looks) > 1:
        steps.append(wavenumbers.max() * looks.diff(dim=0).norm(dim=1).median())
    unambiguous = float((2 * math.pi / spacing / max(steps)).nan_to_num(0))
    rows, columns = (int(min(max(unambiguous - side, 0), side) / 2) for side in shape)
    return rows, columns


def _as_shape(size: Any) -> tuple[int, int]:
    sides = tuple(size) if isinstance(size, tuple | list) else (size, size)
    if len(sides) != 2 or not all(isinstance(side, Integral) and int(side) > 0 for side in sides):
        raise ValueError(f"size must be a positive whole number, or two of them, not {size}")
    return int(sides[0]), int(sides[1])


def _measured(samples: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The samples ``(B, 1, P, K)`` over their peak and zero where missing, their mask, and that peak."""
    if not samples.is_complex():
        raise ValueError(f"phase history must be complex, not {samples.dtype}")
    y = samples.reshape(-1, 1, *samples.shape[-2:])
    finite = y.isfinite()
    y = torch.where(finite, y, 0)
    mask = finite & (y != 0).any(-1, keepdim=True)
    if not mask.flatten(1).any(1).all():
        raise ValueError("the phase history has no measured pulse: every sample is zero or NaN")
    peak = y.detach().abs().amax((1, 2, 3), keepdim=True)
    return y / peak, mask, peak


def _background(images: Tensor) -> Tensor:
    """The root mean square ``(B, 1, 1, 1)`` of the clutter, from the median of a Rayleigh amplitude."""
    amplitudes = images.abs().flatten(1)
    level = amplitudes.median(1).values / math.sqrt(math.log(2))
    return per_item(torch.maximum(level, _FAINTEST_BACKGROUND * amplitudes.amax(1)), images)

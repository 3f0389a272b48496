"""Super-resolution that is fitted once per scene, and then applied to any part of it."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from sartorch import checks
from sartorch.kernels import exact_float32
from sartorch.operators.blur import GRIDS, BlurDecimate
from sartorch.operators.norm import squared_norm
from sartorch.prox.edge_prior import OnEdges
from sartorch.solvers import saved
from sartorch.solvers.despeckler import Calibration, Despeckler
from sartorch.solvers.forward_backward import ForwardBackward
from sartorch.speckle.smoothing import gaussian_blur
from sartorch.tasks.despeckling import make_despeckler
from sartorch.tasks.penalties import Penalty, choose_prior, choose_solver
from sartorch.tasks.super_resolution.degradation import bicubic
from sartorch.tasks.super_resolution.estimation import Patches, candidate_kernels, spread
from sartorch.tiling import plan_tiles

_WEIGHTS = {
    "subbands": {"cauchy": 0.25, "l1": 0.025, "tv": 0.02},
    "pixels": {"cauchy": 0.1, "l1": 0.003, "tv": 0.02, "gmc": 0.003},
}
_NETWORK, _NETWORK_FACTOR, _ITERATIONS = Path(__file__).with_name("sharpener.safetensors"), 2, 40
_MARGINS = {"subbands": 7.0, "pixels": 300.0}
_EXPONENTS = {"intensity": 1, "amplitude": 2}
# In fine pixels. Tiles bound the memory, and on a CPU they are faster than a whole scene.
_TILE, _GPU_TILE, _HALO = 384, 2048, 24
_PAPER_KERNEL_SIZE, _PAPER_BSNR, _QUIET_BSNR, _HIGHEST_BSNR = 5, 30.0, 40.0, 45.0
# Speckle of up to 40 looks varies an amplitude by more than the first share, even on the flattest ground.
# That ground has the second share of the typical roughness, if speckle is most of what there is.
_LEAST_SPECKLE, _EVEN_ROUGHNESS = 0.075, 0.7
# In input pixels. A radar's response is sampled about once or twice, and anything wider is the ground's.
_WIDEST_RESPONSE, _WIDEST_BLUR = 0.55, 1.5
# From this ratio of the brightest amplitude to the median, a linear solution rings around bright targets.
_WIDE_RANGE = 6.0
# What despeckling leaves, as a deviation of log intensity; and how far a peak may rise above its pixels.
_LOG_NOISE, _LOG_RISE = 0.08, 0.4
# Ringing may not take a pixel below this share of the darkest input pixel around it.
_FLOOR = 0.75
# Putting the power back sharpens too, and may raise a peak so far in all.
_POWER_STEPS, _LOG_PEAK = 3, 0.65


@dataclass(frozen=True)
class Fit:
    """What was given or found for one image, so that all its tiles are treated alike.

    Attributes:
        bsnr: in dB, or None if the noise is multiplicative, and the logarithm is restored.
        unit: the deviation of additive noise, or else the typical value.
        positive: whether the image has no negative pixel.
        norm: that of the blur and decimation.
        speckle: the despeckler's calibration, if there is speckle to remove.
    """

    blur: float
    kernel_size: int
    bsnr: float | None
    unit: Tensor
    positive: bool
    norm: float
    speckle: Calibration | None

    @property
    def looks(self) -> float | None:
        return None if self.speckle is None else float(self.speckle.looks.mean())


@dataclass(frozen=True)
class SuperResolver:
    """The settings of :func:`sartorch.super_resolve`. Tiles that share a :class:`Fit`, overlap by its
    :meth:`halo` and start at multiples of :meth:`alignment` give the result of the whole image."""

    factor: int = 2
    blur: float | None = None
    kernel_size: int | None = None
    bsnr: float | None = None
    grid: str = "centres"
    penalty: Penalty | None = None
    strength: float = 1.0
    domain: str = "subbands"
    iterations: int | None = None
    despeckle: bool | None = None
    looks: float | None = None
    units: str = "intensity"
    solver: Any = None
    denoiser: Any = None

    def __post_init__(self) -> None:
        checks.one_of("domain", self.domain, _WEIGHTS)
        checks.one_of("units", self.units, _EXPONENTS)
        checks.positive("looks", self.looks)
        if self.bsnr is not None and not math.isfinite(self.bsnr):
            raise ValueError(f"bsnr must be a finite number of dB, not {self.bsnr}")
        if self.looks is not None and self.despeckle is False:
            raise ValueError("looks are for despeckling, which is turned off")
        checks.whole("factor", self.factor)
        checks.positive("blur", self.blur)
        checks.whole("kernel_size", 1 if self.kernel_size is None else self.kernel_size, odd=True)
        checks.one_of("grid", self.grid, GRIDS)
        _ = self._solver

    def fit(self, sample: Tensor) -> Fit | None:
        """Fit an image ``(H, W)``, or a mosaic of its windows parted by NaN. None if it is all nodata."""
        values = sample[sample.isfinite()]
        if not len(values):
            return None
        lowest, median, highest = (float(f(values.detach())) for f in (torch.min, torch.median, torch.max))
        patches = Patches.of(sample)
        speckled = multiplicative = bool(self.despeckle or self.looks)
        if self.bsnr is None and not speckled and patches and median > 0:
            wide = (highest / median) ** (_EXPONENTS[self.units] / 2) > _WIDE_RANGE
            quiet = self._noise(values, patches)[0] > _QUIET_BSNR
            speckled = self.despeckle is None and self._shows_speckle(patches, wide, quiet)
            multiplicative = speckled or (wide and lowest > 0 and (quiet or patches.noise_follows_level()))
        if multiplicative and self.units == "intensity":
            # A few bright targets would be all that the spectrum of intensities shows.
            patches = Patches.of(sample.clamp(min=0).sqrt())
        blur, kernel_size = self._kernel(patches, multiplicative)
        physics = BlurDecimate(self.factor, blur, kernel_size, self.grid)
        probe = torch.empty(1, 1, *(self.factor * min(side, 32) for side in sample.shape))
        norm = float(squared_norm(physics, probe).sqrt())
        if not multiplicative:
            return Fit(blur, kernel_size, *self._noise(values, patches), lowest >= 0, norm, None)
        unit = values.abs().mean().clamp(min=torch.finfo(values.dtype).tiny)
        speckle = None
        if speckled:
            power = self._power(sample / unit)
            speckle = self._despeckler.to(sample.device).calibrate(power, self.looks)
        return Fit(blur, kernel_size, None, unit, True, norm, speckle)

    @property
    def uses_network(self) -> bool:
        """Whether the shipped network serves: at its own factor, if nothing asks for a penalty."""
        choices = self.penalty, self.iterations, self.solver, self.denoiser
        untouched = all(choice is None for choice in choices) and self.strength == 1
        return untouched and (self.factor, self.domain) == (_NETWORK_FACTOR, "subbands")

    def halo(self, fit: Fit) -> int:
        return self._reach(fit) + (self._despeckler.halo if fit.speckle else 0)

    def alignment(self, fit: Fit) -> int:
        return self._despeckler.alignment if fit.speckle else 1

    def restore(self, image: Tensor, fit: Fit | None) -> Tensor:
        """An image or a tile ``(H, W)`` on the fine grid, with NaN at its nodata."""
        height, width = image.shape
        fine = image.new_full((height * self.factor, width * self.factor), torch.nan)
        if fit is None:
            return fine
        unit = fit.unit.to(image)
        image = image / unit if fit.bsnr is not None else self._power(image / unit)
        if fit.speckle:
            image = self._despeckler.to(image.device)(image, calibration=fit.speckle)
        side = max((_TILE if image.is_cpu else _GPU_TILE) // self.factor, 1)
        for tile in plan_tiles((height, width), side, self._reach(fit)):
            result = self._restore_tile(image[None, None, *tile.padded.slices], fit)[0, 0]
            scaled = tile.scaled(self.factor)
            fine[scaled.core.slices] = result[scaled.inner.slices]
        return fine * unit

    @cached_property
    def _solver(self) -> ForwardBackward:
        penalty = "cauchy" if self.penalty is None else self.penalty
        iterations = _ITERATIONS if self.iterations is None else self.iterations
        if self.uses_network:
            return choose_solver(saved.load(_NETWORK).requires_grad_(False), None, iterations)
        if self.solver is not None or self.denoiser is not None:
            if (penalty, self.strength) != ("cauchy", 1):
                raise ValueError("a solver or a denoiser takes the place of the penalty and its strength")
            return choose_solver(self.solver, self.denoiser, iterations)
        prior = choose_prior(penalty, self.strength, _WEIGHTS[self.domain], _MARGINS[self.domain])
        if self.domain == "subbands" and penalty in ("cauchy", "l1"):
            prior = OnEdges(prior)
        return ForwardBackward(prior, iterations, tolerance=0, accelerate=True)

    @cached_property
    def _despeckler(self) -> Despeckler:
        return make_despeckler().eval().requires_grad_(False)

    def _power(self, values: Tensor) -> Tensor:
        return values * values.abs() if self.units == "amplitude" else values

    def _reach(self, fit: Fit) -> int:
        return math.ceil((_HALO + fit.kernel_size) / self.factor) + (0 if fit.bsnr is not None else 8)

    def _shows_speckle(self, patches: Patches, wide: bool, quiet: bool) -> bool:
        """Whether even flat ground is rough, unless that is a blurred picture of a town under white noise."""
        least, typical = patches.roughness()
        if least < _LEAST_SPECKLE:
            return False
        # A small picture of a town shows one of the last three by chance.
        if least > _EVEN_ROUGHNESS * typical or wide + quiet + patches.noise_follows_level() >= 2:
            return True
        kernel = patches.blur(candidate_kernels(self.factor, None, _WIDEST_BLUR), self.factor, "centres")
        return spread(kernel) < _WIDEST_RESPONSE * self.factor

    def _kernel(self, patches: Patches | None, multiplicative: bool) -> tuple[float, int]:
        if self.blur is not None:
            return self.blur, self.kernel_size or _PAPER_KERNEL_SIZE
        widest = _WIDEST_RESPONSE if multiplicative else _WIDEST_BLUR
        kernels = candidate_kernels(self.factor, self.kernel_size, widest)
        # A logarithm is held between its neighbours and cannot ring, so it needs no caution.
        return patches.blur(kernels, self.factor, self.grid, not multiplicative) if patches else kernels[0]

    def _noise(self, values: Tensor, patches: Patches | None) -> tuple[float, Tensor]:
        """The BSNR, and the deviation of the noise."""
        peak = values.abs().max()
        peak = torch.where(peak > 0, peak, 1)
        # The floor keeps a flat image's level within single precision of its noise.
        deviation = peak * (values / peak).var(correction=0).clamp(min=1e-6).sqrt()
        bsnr = self.bsnr
        if bsnr is None:
            ratio = patches.noise() / float(deviation.detach()) if patches else 10 ** (-_PAPER_BSNR / 20)
            bsnr = min(-20 * math.log10(max(ratio, 1e-9)), _HIGHEST_BSNR)
        return bsnr, deviation * 10 ** (-bsnr / 20)

    def _restore_tile(self, image: Tensor, fit: Fit) -> Tensor:
        """``image`` ``(1, 1, H, W)`` is in units of its noise, or else an intensity of about 1."""
        mask = image.isfinite()
        fine_mask = _enlarge(mask, self.factor)
        if fit.bsnr is not None:
            y = _filled(image, mask)
            lowest = -self._highest(-y)
            # Filled and saturated areas have no noise to remove, and stay as they are.
            x = self._solve(y, mask, fit).where(self._highest(y) > lowest, lowest)
            x = torch.maximum(x, _FLOOR * lowest) if fit.positive else x
            return x.where(fine_mask, torch.nan)
        power = image.where(mask, 1).clamp(min=1e-12)
        y = _filled(power.log(), mask)
        x = self._solve(y / _LOG_NOISE, mask, fit) * _LOG_NOISE
        lowest, highest = -self._highest(-y), self._highest(y)
        x = x.clamp(lowest, highest + _LOG_RISE).exp()
        # The narrowest kernel that weighs all fine pixels alike.
        average = BlurDecimate(self.factor, self.factor / 2, 4 * self.factor - 1, self.grid, mask)
        x = _with_local_power(x, power, average, lowest.exp(), (highest + _LOG_PEAK).exp())
        return (x ** (1 / _EXPONENTS[self.units])).where(fine_mask, torch.nan)

    def _solve(self, y: Tensor, mask: Tensor, fit: Fit) -> Tensor:
        physics = BlurDecimate(self.factor, fit.blur, fit.kernel_size, self.grid, mask)
        with exact_float32():
            return self._solver.to(y.device)(y, physics, start=bicubic(y, physics), norm=fit.norm)

    def _highest(self, y: Tensor) -> Tensor:
        """On the fine grid, the largest input pixel around each place."""
        return _enlarge(functional.max_pool2d(y, 3, stride=1, padding=1), self.factor)


def _filled(image: Tensor, mask: Tensor) -> Tensor:
    """The image with the local mean in its holes."""
    image, weight = image.where(mask, 0), mask.to(image.dtype)
    total, count = gaussian_blur(torch.cat([image, weight], 1), 2.0).chunk(2, 1)
    return image.where(mask, (total + 1e-6 * image.sum() / weight.sum().clamp(min=1)) / (count + 1e-6))


def _with_local_power(
    fine: Tensor, coarse: Tensor, average: BlurDecimate, low: Tensor, high: Tensor
) -> Tensor:
    """``fine`` with the power of ``coarse``, by steps of Richardson and Lucy within bounds.

    A blur mixes powers, not their logarithms, so sharpening those leaves a bright target too wide.
    """
    seen = average.A_adjoint(torch.ones_like(coarse)) + 1e-12
    for _ in range(_POWER_STEPS):
        gain = (average.A_adjoint(coarse / average.A(fine).clamp(min=1e-20)) + 1e-12) / seen
        fine = (fine * gain).clamp(low, high)
    return fine


def _enlarge(images: Tensor, factor: int) -> Tensor:
    return images.repeat_interleave(factor, -2).repeat_interleave(factor, -1)

"""How a processor turns ground into pixels: a band-limited response, looks, and resampling to a map."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from sartorch.linalg import dimension, map_planes, pack, trace, unpack
from sartorch.speckle.simulation import look_weights

from .dice import Dice

# More looks than this are drawn as this many, and pulled towards the mean.
_MOST_DRAWN_LOOKS = 10


class Sensor:
    """One random processor. ``gain`` is the factor by which its resampling raises the looks."""

    def __init__(self, dice: Dice, correlated: bool, resampled: bool, band: float | None = None) -> None:
        self.dice, self.response = dice, None
        self.grid: Tensor | None = None
        self.taps: list[float] | None = None
        self.mode, self.gain, self.correlation = "bilinear", 1.0, torch.zeros(2)
        if correlated:
            windows = self._windows(band, resampled)
            self.response = windows[0, :, None] * windows[1]
            self.correlation = torch.fft.ifft(windows.square())[:, 1].abs().square()
        if resampled:
            self._choose_resampling()
            self._measure()

    def noise(self, size: int, looks: float) -> Tensor:
        """Weighted single looks ``(D, looks, side, side)`` of unit total power."""
        weights = torch.tensor(look_weights(min(looks, _MOST_DRAWN_LOOKS)))
        noise = self.dice.normal(size, len(weights), self.dice.side, self.dice.side, dtype=torch.complex64)
        return self._respond(noise) * weights.sqrt()[:, None, None]

    def observe(self, truth: Tensor, looks: float, noise: Tensor | None = None) -> Tensor:
        """Speckle planes ``(1, D*D, side, side)``, before any resampling."""
        size = dimension(truth)
        if size == 1 and self.response is None and noise is None:
            return truth * self.gamma(torch.full_like(truth, looks))
        noise = self.noise(size, looks) if noise is None else noise
        drawn = _covariance(_colour(truth, noise))
        return truth.lerp(drawn, min(_MOST_DRAWN_LOOKS / looks, 1) ** 0.5)

    def observe_with_points(
        self, clutter: Tensor, looks: float, faintest: float = 11
    ) -> tuple[Tensor, Tensor]:
        """The truth and its image, with coherent scatterers from ``faintest`` to 35 dB above the clutter."""
        dice, size = self.dice, dimension(clutter)
        noise = self.noise(size, looks)
        decibels = (
            faintest + (35 - faintest) * torch.rand(dice.side, dice.side, generator=dice.generator) ** 3
        )
        power = trace(clutter)[0] * 10 ** (decibels / 10) * dice.points(round(dice.log_uniform(2, 20)))
        vectors = functional.normalize(dice.normal(size, dice.side, dice.side, dtype=torch.complex64), dim=0)
        points = self._respond(vectors * power.sqrt())[:, None]
        if self.response is not None:
            points = points / self.response.mean()
        weights = torch.tensor(look_weights(min(looks, _MOST_DRAWN_LOOKS))).sqrt()[:, None, None]
        truth = clutter + _covariance(points)
        drawn = _covariance(_colour(clutter, noise) + points * weights)
        return truth, truth.lerp(drawn, min(_MOST_DRAWN_LOOKS / looks, 1) ** 0.5)

    def lucky_noise(self) -> Tensor:
        """One look of one channel, given that a few pixels are as bright as any in a large scene."""
        dice, noise = self.dice, self.noise(1, 1)
        power = 7 + 8 * torch.rand(dice.side, dice.side, generator=dice.generator) ** 1.5
        rise = (noise / noise.abs() * power.sqrt() - noise) * dice.points(round(dice.log_uniform(1, 5)))
        # The speckle's own autocorrelation, which is the response applied twice.
        return noise + self._respond(self._respond(rise))

    def gamma(self, looks: Tensor) -> Tensor:
        """White speckle of unit mean, with each pixel's own looks."""
        return torch._standard_gamma(looks, self.dice.generator) / looks

    def resample(self, planes: Tensor) -> Tensor:
        if self.grid is not None:
            return functional.grid_sample(planes, self.grid, self.mode, "reflection", align_corners=False)
        if self.taps is not None:
            for axis, tap in zip((-2, -1), self.taps, strict=True):
                padded = functional.pad(planes.movedim(axis, -1), (1, 1, 0, 0), "reflect")
                planes = planes.lerp((padded[..., 2:] + padded[..., :-2]).movedim(-1, axis) / 2, 2 * tap)
        return planes

    def _respond(self, field: Tensor) -> Tensor:
        return field if self.response is None else torch.fft.ifft2(torch.fft.fft2(field) * self.response)

    def _windows(self, band: float | None, resampled: bool) -> Tensor:
        """Unit-power transfer functions ``(2, side)``: Gaussian blurs, or weighted bands."""
        dice, frequency = self.dice, torch.fft.fftfreq(self.dice.side)
        if band is None and dice.chance(0.5):
            width = dice.uniform(0.3, 1.15)
            widths = torch.tensor([[width * dice.log_uniform(0.8, 1.25)] for _ in "yx"])
            windows = torch.fft.fft((-0.5 * (frequency * dice.side / widths) ** 2).exp()).real
        else:
            band = band or (dice.uniform(0.25, 0.5) if not resampled and dice.chance(0.15) else None)
            band = band or dice.uniform(0.5, 1)
            bands = torch.tensor([[min(band * dice.log_uniform(0.8, 1.25), 1)] for _ in "yx"])
            pedestal = 1.0 if dice.chance(0.3) else dice.uniform(0.54, 0.9)
            windows = pedestal + (1 - pedestal) * (2 * math.pi * frequency / bands).cos()
            windows = windows * (frequency.abs() <= bands / 2)
        return windows / windows.square().mean(1, keepdim=True).sqrt()

    def _choose_resampling(self) -> None:
        dice = self.dice
        if dice.chance(0.55):
            # Area projection, as in OPERA's products, shares the samples at each pixel's rim.
            self.taps = [dice.uniform(0, 0.17), dice.uniform(0, 0.17)]
            return
        angle, zoom = dice.uniform(-0.3, 0.3), dice.uniform(0.7, 1.05)
        cosine, sine, stretch = zoom * math.cos(angle), zoom * math.sin(angle), dice.uniform(0.75, 1)
        matrix = torch.tensor([[[cosine * stretch, sine, 0], [-sine * stretch, cosine, 0]]])
        self.grid = functional.affine_grid(matrix, [1, 1, dice.side, dice.side], align_corners=False)
        self.mode = "nearest" if dice.chance(0.3) else "bilinear"

    def _measure(self) -> None:
        before = self.noise(4, 1).abs().square().transpose(0, 1) - 1
        after = self.resample(before)
        variance = after.square().mean()
        self.gain = max(float(before.square().mean() / variance), 1)
        lagged = [after[..., 1:, :] * after[..., :-1, :], after[..., 1:] * after[..., :-1]]
        self.correlation = torch.stack([product.mean() for product in lagged]).clamp(min=0) / variance


def _colour(truth: Tensor, noise: Tensor) -> Tensor:
    if dimension(truth) == 1:
        return truth.sqrt() * noise
    root = unpack(map_planes("sqrt", truth))[0].permute(2, 3, 0, 1).contiguous()
    return sum((root[:, k, None] * noise[k] for k in range(1, len(noise))), root[:, 0, None] * noise[0])


def _covariance(vectors: Tensor) -> Tensor:
    if len(vectors) == 1:
        return (vectors.real.square() + vectors.imag.square()).sum(1, keepdim=True)
    conjugate = vectors.conj().resolve_conj()
    return pack(torch.stack([(row * conjugate).sum(1) for row in vectors]).permute(2, 3, 0, 1))[None]

"""The blur and the noise of an image, from the spectra of its patches.

Ground has a spectrum that falls as a power of the frequency, and a blur bends it further down. A scene's own
details say little about either, so that a bounded sample serves a scene of any size.
"""

import math
from dataclasses import dataclass
from itertools import compress

import torch
from torch import Tensor
from torch.nn import functional

from sartorch.operators.blur import blur_taps

Kernel = tuple[float, int]

_SIDES_AND_COUNTS, _MOST_PATCHES = ((24, 4), (12, 16)), 1024
# In cycles per pixel. The window's leakage lies below the first, and blur leaves only noise above the second.
_LOWEST, _CORNER = 0.08, 0.33
_EXPONENTS = torch.arange(0.5, 3.01, 0.25, dtype=torch.float64)
_NEARLY_AS_GOOD = 1.15
# The exponent with which noise follows the level is 0 if it is additive, and 1 if it is multiplicative.
_MULTIPLICATIVE = 0.55


@dataclass(frozen=True)
class Patches:
    """Squares ``(N, S, S)`` of an image that have no nodata, with their power spectra, on the CPU."""

    pixels: Tensor
    spectra: Tensor

    @classmethod
    def of(cls, image: Tensor) -> "Patches | None":
        """Those of an image ``(H, W)`` with NaN as nodata, or None if it is too small or too sparse."""
        for side, fewest in _SIDES_AND_COUNTS:
            if min(image.shape) >= side:
                holes = functional.max_pool2d((~image.isfinite()).float()[None], side, side // 2)[0]
                places = (holes.cpu() == 0).nonzero()
                places = places[:: -(-len(places) // _MOST_PATCHES) or 1]
                squares = image.detach().unfold(0, side, side // 2).unfold(1, side, side // 2)
                pixels = squares[places[:, 0], places[:, 1]].cpu().double()
                # Saturated and filled areas have neither blur nor noise.
                pixels = pixels[(pixels.diff(dim=2) == 0).double().mean((1, 2)) < 0.75]
                if len(pixels) >= fewest:
                    return cls(pixels, _spectra(pixels))
        return None

    def noise(self) -> float:
        """The deviation of white noise: the finest detail of the patches that have least coarser detail."""
        rows, columns = _frequencies(self.pixels.shape[-1])
        radius = rows.hypot(columns)
        detail = self.spectra[:, (radius > 0.1) & (radius < 0.3)].mean(1)
        return float(self._finest()[detail.argsort()[: max(len(detail) // 4, 4)]].mean().sqrt())

    def noise_follows_level(self) -> bool:
        """Whether the finest detail grows with the mean, in the flatter half of the patches."""
        level = self.pixels.mean((1, 2))
        flat = (self.pixels.std((1, 2)) / level.abs()).argsort()[: len(level) // 2 + 1]
        x, y = level[flat].log(), self._finest()[flat].log() / 2
        x = x - x.mean()
        return bool((x * y).sum() > _MULTIPLICATIVE * x.square().sum())

    def roughness(self) -> tuple[float, float]:
        """The deviation over the mean of small cells: in the flattest tenth, and typically. 0 if signed."""
        cells = functional.unfold(self.pixels[:, None], 8, stride=4)
        level = cells.mean(1).flatten()
        if (level <= 0).double().mean() > 0.25:
            return 0.0, 0.0
        ratios = (cells.std(1).flatten() / level)[level > 0]
        return float(ratios.quantile(0.1)), float(ratios.median())

    def blur(self, kernels: list[Kernel], factor: int, grid: str, cautious: bool = True) -> Kernel:
        """The kernel that best explains the mean spectrum, with its aliases and the noise.

        If ``cautious``, the narrowest that does nearly as well: undoing too much blur rings.
        """
        rows, columns = _frequencies(self.pixels.shape[-1])
        used = (rows.hypot(columns) > _LOWEST) & (columns >= 0)
        rows, columns, measured = rows[used], columns[used], self.spectra.mean(0)[used]
        noise = max(self.noise() ** 2, 1e-7 * float(measured.max()))
        # The fine frequencies that fold onto each coarse one, as angles.
        down, across = (math.pi * (f[:, None] + torch.arange(factor)) / factor for f in (rows, columns))
        slopes = down.sin().square()[:, :, None] + across.sin().square()[:, None] + 0.004
        ground = slopes ** (-_EXPONENTS[:, None, None, None] / 2)
        taps = [torch.tensor(blur_taps(*kernel, factor, grid), dtype=torch.float64) for kernel in kernels]
        gains = [torch.stack([_gain(each, angles) for each in taps]) for angles in (down, across)]
        signal = torch.einsum("kfi,efij,kfj->kef", gains[0], ground, gains[1])
        misfit = _misfit(signal.log(), (measured + 1e-3 * noise).log(), noise, rows.atan2(columns)).amin(1)
        plausible = (misfit <= (_NEARLY_AS_GOOD if cautious else 1) * misfit.min()).tolist()
        return min(compress(kernels, plausible), key=spread)

    def _finest(self) -> Tensor:
        rows, columns = _frequencies(self.pixels.shape[-1])
        return self.spectra[:, (rows.abs() > _CORNER) & (columns.abs() > _CORNER)].mean(1)


def candidate_kernels(factor: int, kernel_size: int | None, widest: float) -> list[Kernel]:
    """Gaussians from whole to cut nearly to a box, whose spread is at most ``widest`` input pixels."""
    kernels = []
    for step in range(-8, 11):
        blur = round(factor / 2 * 2 ** (step / 6), 2)
        sizes = {kernel_size or 2 * max(round(reach * blur), 1) + 1 for reach in (0.9, 1.4, 2, 3)}
        kernels += [(blur, size) for size in sorted(sizes)]
    return [kernel for kernel in kernels if spread(kernel) <= widest * factor] or kernels[:1]


def spread(kernel: Kernel) -> float:
    """The standard deviation of a kernel as it is cut, in output pixels."""
    taps = blur_taps(*kernel)
    return math.sqrt(sum(tap * (place - len(taps) // 2) ** 2 for place, tap in enumerate(taps)))


def _spectra(pixels: Tensor) -> Tensor:
    taper = torch.hann_window(pixels.shape[-1] + 2, periodic=False, dtype=pixels.dtype)[1:-1]
    taper = taper[:, None] * taper
    centred = pixels - (pixels * taper).sum((1, 2), keepdim=True) / taper.sum()
    return torch.fft.fft2(centred * taper).abs().square() / taper.square().sum()


def _frequencies(side: int) -> tuple[Tensor, ...]:
    return torch.meshgrid(*[torch.fft.fftfreq(side, dtype=torch.float64)] * 2, indexing="ij")


def _gain(taps: Tensor, angles: Tensor) -> Tensor:
    """The power response of symmetric taps, at half angular frequencies."""
    return ((2 * angles[..., None] * (torch.arange(len(taps)) - (len(taps) - 1) / 2)).cos() @ taps).square()


def _misfit(signal: Tensor, measured: Tensor, noise: float, direction: Tensor) -> Tensor:
    """The mean squared error ``(K, E)`` of log spectra ``(K, E, F)``, at the best level in each direction."""
    waves = [wave(order * direction) for order in (2, 4) for wave in (torch.cos, torch.sin)]
    basis = torch.stack([torch.ones_like(direction), *waves], 1)
    signal = signal + (measured - signal).median(-1, keepdim=True).values
    # Gauss-Newton steps, since the noise adds outside the logarithm.
    for _ in range(4):
        error = measured - (signal.exp() + noise).log()
        slope = (signal - math.log(noise)).sigmoid()[..., None] * basis
        step = torch.linalg.solve(slope.mT @ slope + 1e-3 * torch.eye(5), slope.mT @ error[..., None])
        signal = signal + (basis @ step)[..., 0]
    return error.square().mean(-1).nan_to_num(math.inf)

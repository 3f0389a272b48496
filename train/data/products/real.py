"""Real Sentinel-1 for training: OPERA series judged by other years, and smoothed single-look scenes."""

from glob import glob

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from sartorch.speckle.smoothing import gaussian_blur

from ..patterns import pick, random_crop
from .dice import Dice


def _files(pattern: str) -> list[str]:
    found = sorted(glob(pattern))  # noqa: PTH207
    if not found:
        raise ValueError(f"no file matches {pattern}")
    return found


class RealSeries:
    """Files with ``series`` ``(dates, bands, H, W)``, whose dates come in runs that are months apart.

    ``runs`` are the first dates of the runs. Dry ground keeps its speckle within a run, so the truth of a
    date is the mean of the other runs, at the date's own local level.
    """

    def __init__(self, pattern: str, runs: list[int]) -> None:
        self.bands = [
            band for path in _files(pattern) for band in torch.tensor(np.load(path)["series"]).unbind(1)
        ]
        self.runs = [*runs, len(self.bands[0])]

    def draw(self, dice: Dice) -> tuple[Tensor, Tensor]:
        """One run's dates ``(T, 1, side, side)`` in a random order, and the mean of the others."""
        dates = random_crop(self.bands[pick(dice.generator, len(self.bands))], dice.side, dice.generator)
        run = pick(dice.generator, len(self.runs) - 1)
        first, end = self.runs[run : run + 2]
        own = dates[first:end][torch.randperm(end - first, generator=dice.generator), None]
        return own, torch.cat([dates[:first], dates[end:]]).mean(0)[None, None]


def at_level_of(ground: Tensor, image: Tensor) -> Tensor:
    """The ground times the smooth part of the image's ratio to it."""
    return ground * gaussian_blur((image / ground).clamp(max=4), 6.0)


class RealTextures:
    """Single-look scenes, multi-looked into truths that have the texture of real towns and hills."""

    def __init__(self, patterns: list[str]) -> None:
        from sartorch import io

        paths = [path for pattern in patterns for path in _files(pattern)]
        images = [torch.tensor(np.asarray(io.read(path).pixels)).nan_to_num() for path in paths]
        self.images = [
            (x.abs().square() if x.is_complex() else x).float().reshape(x.shape[-2:]) for x in images
        ]

    def draw(self, dice: Dice) -> Tensor:
        image = self.images[pick(dice.generator, len(self.images))]
        zoom = min(1 + pick(dice.generator, 4), min(image.shape) // dice.side)
        # The livelier of two, since much of a scene is sea.
        crops = [random_crop(image, zoom * dice.side, dice.generator)[None, None] for _ in range(2)]
        crop = functional.avg_pool2d(max(crops, key=lambda crop: float(crop.mean())), zoom)
        smooth = gaussian_blur(crop, dice.uniform(1, 2) / zoom**0.8)
        return smooth / smooth.mean() + 1e-3

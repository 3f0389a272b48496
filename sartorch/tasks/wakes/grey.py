"""Chips as people prepare them: grey levels on any scale, and the ship painted over."""

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from sartorch.tasks.wakes.window import MAD_TO_DEVIATION

# In dB, what speckle spreads a sea by, from twenty looks to one.
_SPREADS_DB = (1.0, 6.0)
# Less scatter than this share of the level means that an offset was added.
_LEAST_SCATTER = 0.02
_PAINT_SIDE = 5
# Flat areas that cover more are a drawing's background. A ship's mask covers less than the second share.
_MOST_PAINT, _LARGEST_SHIP = 0.25, 0.03
_HARD_TARGET = 5.0


def without_paint(image: Tensor) -> Tensor:
    """The image ``(H, W)`` with NaN where it has one value over a whole patch, which no sea has."""
    if min(image.shape) < _PAINT_SIDE:
        return image
    highest, lowest = (functional.max_pool2d(x[None], _PAINT_SIDE, 1) for x in (image, -image))
    flat = functional.pad((highest == -lowest).to(image.dtype), (_PAINT_SIDE - 1,) * 4)
    paint = functional.max_pool2d(flat, _PAINT_SIDE, 1)[0] > 0
    return image if paint.sum() > _MOST_PAINT * image.isfinite().sum() else image.where(~paint, torch.nan)


def as_brightness(image: Tensor) -> Tensor:
    """The image itself if zero is black. Signed or offset grey levels are taken for dB on some scale."""
    values = image[image.isfinite()]
    if not len(values):
        return image
    level = values.median()
    spread = MAD_TO_DEVIATION * (values - level).abs().median()
    signed = (values < 0).sum() > len(values) / 4
    if signed and spread == 0:
        raise ValueError("the image is negative and flat; it is neither a brightness nor a sea in dB")
    if spread == 0 or not (signed or spread < _LEAST_SCATTER * level):
        return image
    decibels = (image - level) * (spread.clamp(*_SPREADS_DB) / spread)
    return (decibels.clamp(max=100) * (math.log(10) / 10)).exp()


def masked_ship(image: Tensor) -> tuple[float, float] | None:
    """The middle of the image's only small hole, unless a bright ship lies at the centre."""
    pixels = image.cpu().numpy()
    labels, count = ndimage.label(~np.isfinite(pixels))
    sizes = np.bincount(labels.ravel(), minlength=count + 1)
    fits = (sizes >= _PAINT_SIDE**2) & (sizes <= _LARGEST_SHIP * pixels.size)
    fits[np.concatenate([[0], labels[0], labels[-1], labels[:, 0], labels[:, -1]])] = False
    if fits.sum() != 1:
        return None
    middle = tuple(slice(round(0.45 * side), round(0.55 * side) + 1) for side in pixels.shape)
    if ndimage.uniform_filter(np.nan_to_num(pixels[middle]), 3).max() > _HARD_TARGET * np.nanmedian(pixels):
        return None
    row, column = ndimage.center_of_mass(labels == fits.argmax())
    return float(row), float(column)

"""How much speckle is left, and how much of the edges: the ENL and EPD-ROA."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from sartorch.linalg.packing import trace
from sartorch.metrics.inputs import Image, as_image, as_pair, intensities, pixels

# Row, column, height and width.
Region = tuple[int, int, int, int]
_BLOCK = 4


def enl(image: Image, region: Region | None = None) -> float:
    """The equivalent number of looks of a homogeneous ``region``, by default the whole image.

    For an intensity this is ``mean^2 / variance``, and for matrices ``tr(mean)^2 / E|C - mean|^2``, which
    is also L under the Wishart law.
    """
    sample = _sample(image, region)
    return float(trace(sample).mean().square() / sample.var(-1).sum())


def channel_enl(image: Image, region: Region | None = None) -> list[float]:
    """``mean^2 / variance`` of each diagonal channel in a homogeneous ``region``."""
    sample = intensities(_sample(image, region))
    return (sample.mean(-1).square() / sample.var(-1)).flatten().tolist()


def flattest_region(image: Image, size: int = 32) -> Region:
    """The square whose 4x4 block means vary least in the log, for :func:`enl`.

    Choose it on the noisy image, so that all despecklers are measured in one place. Squares with nodata
    or with blocks of zeros or of one saturated value are passed over; if all have some, a smaller one is
    sought, and in the end the whole image serves.
    """
    planes, mask = as_image(image)
    height, width = planes.shape[-2:]
    if min(height, width) < 2 * _BLOCK:
        return 0, 0, height, width
    span = torch.where(mask, trace(planes).double(), torch.nan)
    means = functional.avg_pool2d(span, _BLOCK)
    speckled = functional.max_pool2d(span, _BLOCK) > -functional.max_pool2d(-span, _BLOCK)
    logs = torch.where(speckled & (means > 0), means, torch.nan).log()
    blocks = min(size // _BLOCK, *logs.shape[-2:])
    while blocks >= 2:
        mean, mean_square = (functional.avg_pool2d(x, blocks, stride=1) for x in (logs, logs.square()))
        variance = (mean_square - mean.square()).sum((0, 1)).nan_to_num(math.inf)
        if variance.min() < math.inf:
            row, column = divmod(int(variance.argmin()), variance.shape[1])
            return row * _BLOCK, column * _BLOCK, blocks * _BLOCK, blocks * _BLOCK
        blocks //= 2
    return 0, 0, height, width


def epd_roa(estimate: Image, reference: Image) -> dict[str, list[float]]:
    """The edge-preservation degree by ratio of averages: ``horizontal`` and ``vertical``, per channel.

    It is the sum of the ratios of adjacent intensities in the estimate, over that in the reference, which
    is the truth or the noisy image. 1 means that the contrasts are kept. Pairs with a zero are left out.
    """
    found, expected, mask = as_pair(estimate, reference)
    found, expected = intensities(found), intensities(expected)
    usable = mask & (found > 0) & (expected > 0)

    def ratio_sum(image: Tensor, axis: int) -> Tensor:
        length = image.shape[axis] - 1
        both = usable.narrow(axis, 0, length) & usable.narrow(axis, 1, length)
        return torch.where(both, image.narrow(axis, 0, length) / image.narrow(axis, 1, length), 0).sum(
            (0, 2, 3)
        )

    axes = {"horizontal": -1, "vertical": -2}
    return {
        name: (ratio_sum(found, axis) / ratio_sum(expected, axis)).tolist() for name, axis in axes.items()
    }


def _sample(image: Image, region: Region | None) -> Tensor:
    planes, mask = as_image(image)
    if region is not None:
        row, column, height, width = region
        rows, columns = planes.shape[-2:]
        if not (0 <= row < row + height <= rows and 0 <= column < column + width <= columns):
            raise ValueError(
                f"the region {tuple(region)} does not lie in the image of {rows}x{columns} pixels"
            )
        planes, mask = (x[..., row : row + height, column : column + width] for x in (planes, mask))
    if mask.sum() < 2:
        raise ValueError("the ENL needs at least two valid pixels in its region")
    return pixels(planes, mask).double()

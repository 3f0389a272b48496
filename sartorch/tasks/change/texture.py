"""How far texture within a window inflates a statistic.

The tests take a window's pixels to have one mean. Where a few bright ones dominate it, its mean is worth
fewer samples than it has pixels, and unchanged towns and edges would raise alarms. The mean over the dates
shows that texture.
"""

from itertools import product

import torch
from torch import Tensor
from torch.nn import functional

from sartorch.linalg.decomposition import eigh
from sartorch.linalg.packing import pack, unpack
from sartorch.solvers.low_rank.fit import NOISE_FLOOR
from sartorch.speckle.smoothing import box_sum
from sartorch.tasks.change.series import BATCH_VALUES, Series
from sartorch.tasks.change.speckle import Pair, window_area


def texture_factor(
    series: Series, window: int, looks: float | Tensor, correlation: Pair, rank: int | None
) -> Tensor:
    """The factor ``(H, W)`` on the statistic's mean, about 1 on even ground.

    Whiten each pixel's mean over the dates by that of its window. For the equality test, whose ``rank`` is
    None, the factor is the mean square of the whitened power. For a low-rank test it is the mean product of
    the whitened powers of signal and noise, so texture in the signal alone does not count. Under correlated
    speckle the products run over pairs of pixels, weighted by their correlation.
    """
    dates = series.mask.sum(0).to(series.planes.dtype)
    mean = series.planes.sum(0) / dates.clamp(min=1)
    pixels = box_sum((dates > 0).to(dates.dtype), window).clamp(min=1)
    local = box_sum(mean, window) / pixels
    offsets = torch.arange(window, dtype=mean.dtype, device=mean.device)
    down, across = (value ** (offsets[:, None] - offsets).square() for value in correlation)
    padded, width = functional.pad(mean, (window // 2,) * 4), mean.shape[2]
    rows = max(BATCH_VALUES // (max(len(mean), window**2 * series.bands) * width), 1)
    totals = []
    for top in range(0, mean.shape[1], rows):
        strip = local[:, top : top + rows]
        if series.is_matrix:
            weights = _whitening(strip, series.size, rank)
        else:
            weights = 1 / strip.clamp(min=torch.finfo(strip.dtype).tiny)[None]
        places = []
        for row, column in product(range(top, top + window), range(window)):
            powers = weights * padded[:, row : row + strip.shape[1], column : column + width]
            places.append(powers.sum(1, keepdim=True) if series.is_matrix else powers)
        first, second = (torch.stack([powers[k] for powers in places]) for k in (0, -1))
        if any(correlation):
            second = (down @ (across @ second.view(window, window, -1)).flatten(1)).view_as(first)
        totals.append((first * second).sum(0).mean(0))
    sides = torch.arange(window**2 + 1, dtype=mean.dtype, device=mean.device).sqrt()
    area = window_area(sides, correlation)[pixels.long()]
    factor = torch.cat(totals) / (pixels * area)
    if rank is None:
        # Speckle that is left in the mean over the dates adds to a square, though not to the product.
        speckle = box_sum((dates > 0) / dates.clamp(min=1), window) / (pixels * series.size * looks)
        squared = window_area(sides, (correlation[0] ** 2, correlation[1] ** 2))[pixels.long()]
        factor = factor * (1 + speckle * area / pixels) / (1 + speckle * squared / area)
    return factor[0].clamp(min=0.5)


def _whitening(local: Tensor, size: int, rank: int | None) -> Tensor:
    """Planes ``(1 or 2, D*D, H, W)`` whose dot product with a pixel is its whitened power per direction."""
    values, vectors = eigh(unpack(local))
    values = torch.maximum(values, NOISE_FLOOR * values[..., -1:]).clamp(min=torch.finfo(values.dtype).tiny)
    scaled = vectors * values.rsqrt()[..., None, :]
    groups = [scaled] if rank is None else scaled.split([size - rank, rank], -1)
    return torch.stack([pack(group @ group.mH) / group.shape[-1] for group in groups])

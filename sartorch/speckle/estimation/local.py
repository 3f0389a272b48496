"""Looks that vary over a scene, from the variance of log intensity in cells of 8x8 pixels.

The variance is measured at three scales: between neighbours, between pixels two apart, and over the cell.
Stronger speckle raises all three alike, and texture raises the coarser ones more. So a cell counts as far as
its three keep the proportions of the scene's flattest ground, and a difference from the scene's looks counts
only if chance cannot explain it.
"""

import torch
from torch import Tensor
from torch.nn import functional

from sartorch.kernels import inference
from sartorch.speckle.estimation.correlation import shared_area
from sartorch.speckle.estimation.spatial_fit import inverse_trigamma, ramp
from sartorch.speckle.fields import known_true
from sartorch.speckle.smoothing import block_means, gaussian_blur

CELL = 8
# The weight, in cells, of the belief that the looks are the scene's.
_PRIOR = 0.7
# The variance of log speckle over the squared mean size of its 2x2 differences.
_PER_DIFFERENCE = 0.4


def measure_cells(powers: Tensor, mask: Tensor) -> Tensor:
    """``(B, 5, H / 8, W / 8)`` for positive ``(B, C, H, W)``: weight, log power, three log variances."""
    logs, padding = powers.log(), (0, -powers.shape[3] % CELL, 0, -powers.shape[2] % CELL)
    if any(padding):
        logs, mask = functional.pad(logs, padding), functional.pad(mask, padding)
    varied, level, close, wide, squares = _cell_means(logs)
    # A saturated or filled area would pass for one of many looks.
    weight = ramp(varied.mean(1, keepdim=True), 0.6, 0.85)
    if not known_true(mask):
        weight = weight * (block_means(mask.to(logs.dtype), CELL) > 0.999)
    variances = [_PER_DIFFERENCE * close.square(), _PER_DIFFERENCE * wide.square(), squares - level.square()]
    logs = torch.stack(variances, 1).mean(2).clamp(min=1e-6).log()
    return torch.cat([weight, level.mean(1, keepdim=True), logs], 1)


def _cell_means(logs: Tensor) -> list[Tensor]:
    """Of whether the logs vary, of the logs, of their 2x2 differences at two lags, and of their squares."""
    if inference.serves(logs):
        means = logs.new_empty(5, *logs.shape[:2], logs.shape[2] // CELL, logs.shape[3] // CELL)
        inference.launch("cell_means", [logs.flatten(0, 1)[:, None]], [means], [])
        return list(means)
    sizes = []
    for lag in (1, 2):
        rows = torch.sub(*logs.unflatten(2, (-1, 2, lag)).unbind(3)).flatten(2, 3)
        sizes.append(torch.sub(*rows.unflatten(3, (-1, 2, lag)).unbind(4)).flatten(3).abs())
    varied, close, wide = (block_means(x, 4) for x in (sizes[1].mul(1e4).clamp(max=1), *sizes))
    return [varied, block_means(logs, CELL), close, wide, block_means(logs.square(), CELL)]


def fit_reference(cells: Tensor, looks: Tensor, correlation: Tensor) -> Tensor:
    """``(B, 4)``: the three log variances of flat ground with the scene's looks, and its own roughness."""
    variances = _with_neighbours(cells).flatten(2)
    weight, roughness = cells[:, 0].flatten(1), variances[:, 2] - variances[:, 0]
    limit = torch.where(weight > 0.5, roughness, torch.nan).nanquantile(0.5, 1, keepdim=True).nan_to_num(0)
    flat = (weight * ramp(roughness - limit, 0.15, -0.15))[:, None] + 1e-9
    measured = (flat * variances).sum(2) / flat.sum(2)
    # Pixels two apart are independent unless the speckle is strongly correlated, so the looks tell the level.
    known = ramp(correlation.amax(1), 0.6, 0.45) * (looks.polygamma(1).log() - 0.04 - measured[:, 1])
    # A town may have no flat ground, and must not set the standard.
    of_speckle = 0.12 - (1 - correlation).log().sum(1)
    return torch.cat(
        [measured + known[:, None], (measured[:, 2] - measured[:, 0] - of_speckle).clamp(min=0)[:, None]], 1
    )


def looks_by_cell(cells: Tensor, reference: Tensor, looks: Tensor, correlation: Tensor, size: int) -> Tensor:
    """The looks ``(B, 1, H / 8, W / 8)``, which are exactly the scene's without clear evidence."""
    (weight, level), (reference, texture) = cells[:, :2].split(1, 1), reference[..., None, None].split(3, 1)
    looks, slack = looks.view(-1, 1, 1, 1), shared_area(correlation).view(-1, 1, 1, 1) ** 0.25
    fine, _, whole = (_with_neighbours(cells) - reference).split(1, 1)
    own = cells[:, 2:] - reference
    is_flat = ramp((whole - fine + texture) / slack, 0.35, 0.15) * ramp(
        (own[:, 2:] - own[:, :1]) / slack, 1.0, 0.6
    )
    weight = weight * is_flat.maximum(ramp(whole, 0.1, -0.2))

    def around(plane: Tensor) -> Tensor:
        return functional.unfold(plane, 5, padding=2).view(len(plane), -1, *plane.shape[2:])

    # Neighbours of another brightness may be other ground, such as the land beside a sea.
    weights = around(weight) * ramp((around(level) - level).abs(), 1.4, 0.7)
    count = weights.sum(1, keepdim=True) + _PRIOR
    means = [(weights * around(excess)).sum(1, keepdim=True) / count for excess in own[:, :2].split(1, 1)]
    # Speckle moves both scales. What moves only one is texture, or the beat of a resampling.
    agreed = means[1].clamp(max=(1.2 * means[0]).clamp(min=0)).clamp(min=(1.2 * means[0]).clamp(max=0))
    bar = 0.2 + 1.1 * slack * (count * size**0.5).rsqrt()
    excess = (agreed * ramp(agreed.abs() / bar, 1, 1.6)).clamp(-3, 3)
    variance = looks.polygamma(1)
    return (looks * (inverse_trigamma(variance * excess.exp()) / inverse_trigamma(variance))).maximum(
        looks.clamp(max=0.8)
    )


def unevenness(by_cell: Tensor, looks: Tensor) -> Tensor:
    """The scene's looks over those of its noisiest tenth, ``(B,)``. At least 1."""
    return (looks / by_cell.flatten(1).quantile(0.1, 1)).clamp(min=1)


def to_pixels(by_cell: Tensor, shape: torch.Size) -> Tensor:
    """A map of cells, interpolated to ``shape`` ``(H, W)``."""
    return functional.interpolate(by_cell, scale_factor=CELL, mode="bilinear")[..., : shape[0], : shape[1]]


def _with_neighbours(cells: Tensor) -> Tensor:
    """The log variances, averaged over 3x3 cells."""
    sums = gaussian_blur(torch.cat([cells[:, :1], cells[:, :1] * cells[:, 2:]], 1), 1.0, 1)
    return sums[:, 1:] / sums[:, :1].clamp(min=1e-6)

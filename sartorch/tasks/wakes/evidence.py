"""How far each half-line of the Radon transform stands out from the sea."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from sartorch.operators.radon import Radon
from sartorch.tasks.wakes.window import MAD_TO_DEVIATION, SeaWindow

# A line needs data on this share of the window's radius.
_SHORTEST = 0.25
# The half of a dark line that is nearer the ship must have this share of the whole line's contrast.
_NEAR_SHARE = 1 / 3
# Keeps scores finite on a sea with no noise.
_LEAST_DEVIATION = 0.02


@dataclass(frozen=True)
class Evidence:
    """Per half-line ``(angles, offsets)``: its best width, mean contrast, and score in deviations."""

    width: Tensor
    contrast: Tensor
    score: Tensor


def weigh_lines(
    window: SeaWindow, valid: Tensor, radon: Radon, sign: int, widths: tuple[int, ...]
) -> Evidence:
    """The evidence for bright (``sign`` 1) or dark (-1) strips, from the pixels that are ``valid``."""
    weights = valid.to(window.contrast.dtype)
    contrast = (window.contrast - window.contrast[valid].mean()) * weights
    near = torch.hypot(*window.line_coordinates(0, 0)) < window.side / 4
    sums = radon.A(torch.stack([contrast, weights, contrast * near, weights * near]))

    means, scores = [], []
    for width in widths:
        total, count, near_total, near_count = functional.avg_pool1d(sums, width, 1, width // 2) * width
        usable = count > _SHORTEST * width * window.side / 2
        whole = _standardise(sign * total, count, usable, width)
        # A wake starts at its ship. A slick or a coast that lies only farther along does not.
        attached = 2 * _standardise(sign * near_total, near_count, usable & (near_count > count / 8), width)
        if sign < 0:
            attached = attached.where(~(near_total / near_count > _NEAR_SHARE * total / count), 0)
        scores.append(torch.fmin(whole, attached).where(usable, -torch.inf))
        means.append(total / count.clamp(min=1))
    score, best = torch.stack(scores).max(0)
    return Evidence(best.new_tensor(widths)[best], torch.stack(means).gather(0, best[None])[0], score)


def _standardise(total: Tensor, count: Tensor, usable: Tensor, width: int) -> Tensor:
    """Sums over the spread of all the lines' sums, which takes in the sea's texture. NaN where not usable."""
    means, reach = (total / count).where(usable, torch.nan), 2 * width + 3
    # Against the parallel lines on either side, a strip stands out and a patch of wind does not.
    beside = functional.pad(means, (reach, reach), value=torch.nan).unfold(1, 2 * reach + 1, 1)
    flanks = torch.cat(
        [beside[..., : reach - width // 2 - 1 : 2], beside.flip(-1)[..., : reach - width // 2 - 1 : 2]], -1
    )
    # Of an even count, torch's median is the lower of the middle two.
    level = (flanks.nanmedian(-1).values - (-flanks).nanmedian(-1).values) / 2
    values = (means - level) * count.sqrt()
    overall = (MAD_TO_DEVIATION * values.abs().nanmedian()).clamp(min=_LEAST_DEVIATION)
    # Swell lines up with one bearing. The lines ahead of the ship show how much, and hold no wake.
    ahead = values.roll(len(values) // 2, 0)
    swell = ahead.square().nanmean(1, keepdim=True).sqrt()
    return values / torch.fmax(overall, swell)

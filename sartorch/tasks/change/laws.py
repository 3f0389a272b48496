"""Quantiles of the test statistics without change, where their distribution is known."""

from collections.abc import Callable

import torch
from torch import Tensor

_BISECTIONS = 32


def equality_quantile(counts: Tensor, size: int, bands: int, pfa: float) -> Tensor:
    """The level ``(P,)`` that the equality statistic exceeds with probability ``pfa``.

    ``counts`` ``(P, T)`` are the independent samples of each date, 0 or above ``size - 1``. All moments of
    the likelihood ratio are ratios of gamma functions, and Lugannani and Rice's saddlepoint formula turns
    them into a tail. Unlike Box's chi-squared series it holds with few samples of many channels.
    """
    groups = torch.cat([counts, counts.sum(1, keepdim=True)], 1).double()
    signs = (groups > 0).double() * bands
    signs[:, -1] *= -1
    n = torch.where(groups > 0, groups, groups[:, -1:])[..., None]
    steps = torch.arange(size, dtype=n.dtype, device=n.device)

    def derivatives(tilt: Tensor) -> list[Tensor]:
        """The cumulant generating function, up to a constant, and its first two derivatives."""
        scaled = n * (1 - tilt[:, None, None])
        shapes = scaled - steps
        terms = (
            shapes.lgamma() - scaled * n.log(),
            n * (n.log() - shapes.digamma()),
            n**2 * shapes.polygamma(1),
        )
        return [(term.sum(2) * signs).sum(1) for term in terms]

    zero = torch.zeros_like(groups[:, 0])
    origin = derivatives(zero)[0]

    def tail(tilt: Tensor) -> Tensor:
        cumulant, level, variance = derivatives(tilt)
        w, u = (2 * (tilt * level - cumulant + origin)).sqrt(), tilt * variance.sqrt()
        return torch.special.ndtr(-w) + (-w * w / 2).exp() / (2 * torch.pi) ** 0.5 * (1 / u - 1 / w)

    return derivatives(_solve(tail, pfa, zero, 1 - (size - 1) / n.amin((1, 2))))[1]


def wilks_quantile(freedom: Tensor, pfa: float) -> Tensor:
    """The same in the limit of many samples, for any of the tests: half a chi-squared quantile."""
    shape = freedom.double() / 2
    return _solve(lambda level: torch.special.gammaincc(shape, level), pfa, 0 * shape, 4 * shape + 100)


def _solve(falling: Callable[[Tensor], Tensor], target: float, low: Tensor, high: Tensor) -> Tensor:
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        above = falling(middle) > target
        low, high = torch.where(above, middle, low), torch.where(above, high, middle)
    return (low + high) / 2

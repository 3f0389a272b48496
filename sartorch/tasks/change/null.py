"""Windows without change, simulated under the H0 that a scene suggests."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from sartorch.linalg.decomposition import eigh
from sartorch.linalg.packing import pack, unpack
from sartorch.solvers.low_rank.fit import NOISE_FLOOR
from sartorch.speckle.simulation import look_weights
from sartorch.tasks.change.series import BATCH_VALUES, Series
from sartorch.tasks.change.speckle import Pair

_SITES = 256
# Of a window's independent looks, so many of the heaviest are drawn singly and the rest as one Wishart.
_SINGLE_TERMS = 24
_POOL_VALUES, _POOL_SIZES = 2**20, (2**13, 2**17)


@dataclass(frozen=True)
class NullModel:
    """Full windows of dates that have not changed.

    Attributes:
        pool: packed sample covariances ``(M, D*D)`` of a window of speckle whose mean is the identity.
        spectra: ``(S, T, D)``, the eigenvalues of each date at S sites. No test depends on eigenvectors.
        bands: the number of independent bands, which is 1 for matrices.
    """

    pool: Tensor
    spectra: Tensor
    bands: int

    def draw(self, count: int, dates: int, generator: torch.Generator) -> Iterator[Tensor]:
        """Batches of planes ``(dates, D*D or C, N)``."""
        planes, size = self.pool.shape[1], self.spectra.shape[2]
        roots = self.spectra[:, :dates].sqrt().float()
        upper = torch.triu_indices(size, size, 1).repeat_interleave(2, 1)
        gains = torch.cat([roots.square(), roots[..., upper[0]] * roots[..., upper[1]]], 2)
        batch = max(BATCH_VALUES // (dates * planes * self.bands), 1)
        for start in range(0, count, batch):
            shape = (min(batch, count - start), dates, self.bands)
            white = self.pool[torch.randint(len(self.pool), shape, generator=generator)].flatten(2)
            yield (white * gains[torch.randint(len(gains), shape[:1], generator=generator)]).permute(1, 2, 0)


def speckle_pool(
    size: int, window: int, looks: float, correlation: Pair, generator: torch.Generator
) -> Tensor:
    """The ``pool`` of a :class:`NullModel`.

    The mean of correlated pixels equals a mean of independent ones, weighted by the eigenvalues of the
    field's correlation matrix. That matrix is taken to be Gaussian in the lag, as ``simulate`` makes it.
    """
    lags = (torch.arange(window)[:, None] - torch.arange(window)).double()
    rows, columns = (
        torch.linalg.eigvalsh(value ** (lags.square() / 2)).clamp(min=0) for value in correlation
    )
    weights = torch.kron(torch.kron(rows, columns), torch.tensor(look_weights(max(looks, 1))).double())
    weights = (weights / weights.sum()).sort(descending=True).values
    single = _SINGLE_TERMS if any(correlation) else 0
    if _samples(weights[single:]) < size:
        single = len(weights)
    count = min(max(_POOL_VALUES // size**2, _POOL_SIZES[0]), _POOL_SIZES[1])
    parts = []
    for _ in range(0, count, _POOL_SIZES[0]):
        shape = (_POOL_SIZES[0], size)
        factor = torch.randn(*shape, single, dtype=torch.complex64, generator=generator)
        factor = factor * weights[:single].sqrt().float()
        if single < len(weights):
            factor = torch.cat([factor, _bartlett(shape, weights[single:], generator)], 2)
        parts.append(pack((factor @ factor.mH)[None])[:, 0].T)
    return torch.cat(parts)


def site_values(series: Series, side: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Each date's ascending eigenvalues ``(S, T, D)`` and pixels ``(S, T)``, in windows at random sites."""
    candidates = (series.mask.sum(0).flatten() >= 2).nonzero()[:, 0]
    if len(candidates) == 0:
        raise ValueError("no pixel has data on two dates")
    picks = torch.randint(len(candidates), (_SITES,), generator=generator).to(candidates.device)
    planes, pixels = series.windows_at(side, candidates[picks])
    values = eigh(unpack(planes.detach()[:, :, None]))[0][:, 0].transpose(0, 1).cpu().double()
    return torch.maximum(values, NOISE_FLOOR * values[..., -1:]), pixels.cpu().double()


def null_spectra(values: Tensor, samples: Tensor, rank: int, proportional: bool) -> Tensor:
    """Spectra ``(S, T, D)`` that obey H0, near the eigenvalues ``values`` of ``samples`` ``(S, T)`` samples.

    Dates are decomposed one by one, so that a change of subspace does not pass for noise. The trailing
    eigenvalues keep what spread sampling does not explain: real noise is seldom quite white.
    """
    shares = (samples / samples.sum(1, keepdim=True))[..., None]
    mean = (values * shares).sum(1, keepdim=True)
    trailing = mean[..., :-rank]
    noise = trailing.mean(2, keepdim=True)
    spread = (trailing / noise - 1).square().mean(2, keepdim=True)
    typical = (samples[..., None] * shares).sum(1, keepdim=True)
    kept = (1 - trailing.shape[2] / (typical * spread)).clamp(min=0).sqrt()
    trailing = noise + kept * (trailing - noise)
    ratio = values.shape[2] / typical
    snr = _true_snr(mean[..., -rank:] / noise, ratio).clamp(min=NOISE_FLOOR)
    power = torch.ones_like(shares)
    if proportional:
        own = _true_snr(values[..., -rank:] / noise, ratio).sum(2, keepdim=True) / snr.sum(2, keepdim=True)
        power = torch.where(shares > 0, own, power)
    return torch.cat([trailing.expand(-1, values.shape[1], -1), noise * (1 + power * snr)], 2)


def _true_snr(value: Tensor, ratio: Tensor) -> Tensor:
    """Invert a sample eigenvalue's ``(1 + snr) (1 + ratio / snr)``, at ``ratio`` channels per sample."""
    half = (value - 1 - ratio) / 2
    return torch.where(half > ratio.sqrt(), half + (half.square() - ratio).sqrt(), 0)


def _samples(weights: Tensor) -> float:
    """The equally weighted samples whose mean has the same variance."""
    return float(weights.sum() ** 2 / weights.square().sum().clamp(min=1e-300))


def _bartlett(shape: tuple[int, int], weights: Tensor, generator: torch.Generator) -> Tensor:
    """Triangular factors of Wishart matrices with the mean and variance of a weighted sum of looks."""
    samples = _samples(weights)
    # torch.distributions.Gamma takes no generator.
    squares = torch._standard_gamma((samples - torch.arange(shape[1])).float().repeat(shape[0], 1), generator)
    below = torch.randn(*shape, shape[1], dtype=torch.complex64, generator=generator).tril(-1)
    return (below + torch.diag_embed(squares.sqrt())) * math.sqrt(float(weights.sum()) / samples)

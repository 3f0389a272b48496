"""Generalised likelihood ratio tests for change, on the sample covariances of many windows."""

import torch
from torch import Tensor, nn

from sartorch.kernels.fused import FusedOp
from sartorch.linalg.decomposition import eigh
from sartorch.linalg.packing import dimension, unpack
from sartorch.solvers.low_rank.fit import (
    LEAST_START,
    NOISE_FLOOR,
    ProportionalLowRank,
    check_rank,
    fit_one,
    pooled,
    prepare,
    without_date,
)

# The kernel keeps each date's state on its stack.
_MOST_FUSED_DATES = 32


class ChangeTest(nn.Module):
    """Base of the tests. H0 says that the dates are alike, in a sense that each subclass defines."""

    def forward(self, covariances: Tensor, counts: Tensor, date: int | None = None) -> Tensor:
        """The log-likelihood ratio ``(N,)`` of covariances ``(N, T, D, D)`` of ``counts`` ``(N, T)`` samples.

        Under H1 ``date`` differs from the others, which stay alike. By default every date may differ: that
        is the sum of the tests of each date against those before it. A count of 0 skips a date.
        """
        covariances, counts = self.normalise(covariances, counts)
        if date is None:
            each = self.fit_date(covariances.flatten(0, 1), counts.flatten())
            apart = each.view(counts.shape).sum(1)
        else:
            others = self.fit_alike(covariances, without_date(counts, date))
            apart = self.fit_date(covariances[:, date], counts[:, date]) + others
        return (apart - self.fit_alike(covariances, counts)).clamp(min=0)

    def of_planes(self, planes: Tensor, counts: Tensor, date: int | None = None) -> Tensor:
        """The same for packed covariances ``(T, D*D, N)``."""
        return self(unpack(planes[:, :, None])[:, 0].transpose(0, 1), counts, date)

    def normalise(self, covariances: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
        """The checked arguments, in the units that the fits work in."""
        return covariances, counts.to(covariances.real).expand(covariances.shape[:2])

    def fit_date(self, covariance: Tensor, count: Tensor) -> Tensor:
        """The highest log-likelihood ``(N,)`` of one date, up to terms that cancel in the ratio."""
        raise NotImplementedError

    def fit_alike(self, covariances: Tensor, counts: Tensor) -> Tensor:
        """The same for several dates under H0."""
        return self.fit_date(pooled(covariances, counts), counts.sum(1))

    def least_samples(self, size: int) -> int:
        """The samples that a date of D = ``size`` channels needs to take part."""
        raise NotImplementedError


class Equality(ChangeTest):
    """H0: all dates have one covariance. This is the Wishart omnibus test.

    With ``bands`` it takes real intensities ``(N, T, C)``, or as planes ``(T, C, N)``, of independent bands.
    """

    def __init__(self, bands: bool = False) -> None:
        super().__init__()
        self.bands = bands

    def of_planes(self, planes: Tensor, counts: Tensor, date: int | None = None) -> Tensor:
        return (
            self(planes.permute(2, 0, 1), counts, date)
            if self.bands
            else super().of_planes(planes, counts, date)
        )

    def normalise(self, covariances: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
        # In units of the pooled power the logarithms stay small, as single precision needs.
        covariances, counts = super().normalise(covariances, counts)
        mean = pooled(covariances, counts).detach()
        power = mean if self.bands else mean.diagonal(0, 1, 2).real.mean(1)[:, None, None]
        return covariances / torch.where(power > 0, power, 1)[:, None], counts

    def fit_date(self, covariance: Tensor, count: Tensor) -> Tensor:
        values = covariance
        if not self.bands:
            values = eigh(covariance)[0]
            values = torch.maximum(values, NOISE_FLOOR * values[:, -1:])
        return -count * values.clamp(min=torch.finfo(values.dtype).tiny).log().sum(1)

    def least_samples(self, size: int) -> int:
        return size


class LowRankEquality(ChangeTest):
    """H0: all dates have one signal of rank ``rank`` above white noise.

    ``noise`` is that noise's power. By default each window has its own, from its pooled covariance.
    """

    def __init__(self, rank: int = 1, noise: float | None = None) -> None:
        super().__init__()
        check_rank(rank)
        if noise is not None and not 0 < noise < float("inf"):
            raise ValueError(f"the noise power must be positive and finite, not {noise}")
        self.rank, self.noise = rank, noise

    def normalise(self, covariances: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
        covariances, counts, noise = prepare(covariances, counts, self.noise, self.rank)
        return covariances * (1 / noise)[:, None, None, None], counts

    def fit_date(self, covariance: Tensor, count: Tensor) -> Tensor:
        return fit_one(covariance, count, torch.ones_like(count), self.rank).gain

    def least_samples(self, size: int) -> int:
        return self.rank + 1

    def freedom(self, size: int) -> int:
        """The parameters that a date gains when it may differ from the others."""
        return self.rank * (2 * size - self.rank)


class Proportionality(LowRankEquality):
    """H0: the dates' signals of rank ``rank`` differ in power alone (eq. 13 of Ben Abdallah et al.).

    ``iterations`` and ``tolerance`` are those of :class:`ProportionalLowRank`.
    """

    def __init__(
        self, rank: int = 1, noise: float | None = None, iterations: int = 200, tolerance: float = 1e-5
    ) -> None:
        super().__init__(rank, noise)
        self.solver = ProportionalLowRank(rank, iterations, tolerance)

    def of_planes(self, planes: Tensor, counts: Tensor, date: int | None = None) -> Tensor:
        dates, size = len(planes), dimension(planes[:, :, None])
        if dates > _MOST_FUSED_DATES:
            return super().of_planes(planes, counts, date)
        check_rank(self.rank, size)
        counts = counts.to(planes).expand(planes.shape[2], dates).T
        problem = [dates, self.rank, self.noise or 0, -1 if date is None else range(dates)[date]]
        settings = [*problem, self.solver.iterations, self.solver.tolerance, NOISE_FLOOR, LEAST_START]
        return _PROPORTIONALITY([planes.flatten(0, 1)[None, :, None], counts[None, :, None]], size, settings)[
            0
        ].flatten()

    def fit_alike(self, covariances: Tensor, counts: Tensor) -> Tensor:
        return self.solver(covariances, counts, 1.0).gain

    def freedom(self, size: int) -> int:
        return super().freedom(size) - 1


def _proportionality_in_torch(inputs: list[Tensor], size: int, settings: list[float]) -> list[Tensor]:
    dates, rank, noise, date, iterations, tolerance = settings[:6]
    test = Proportionality(int(rank), noise or None, int(iterations), tolerance)
    covariances = unpack(inputs[0].unflatten(1, (int(dates), -1))).movedim(1, 3).flatten(0, 2)
    statistic = test(covariances, inputs[1].movedim(1, 3).flatten(0, 2), None if date < 0 else int(date))
    return [statistic.view_as(inputs[0][:, :1])]


def _allocate(inputs: list[Tensor], size: int, settings: list[float]) -> list[Tensor]:
    return [inputs[0].new_empty(inputs[0][:, :1].shape)]


_PROPORTIONALITY = FusedOp("proportionality", _proportionality_in_torch, (2, 3, 4, 6, 12), _allocate)

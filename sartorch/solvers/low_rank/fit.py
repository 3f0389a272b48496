"""Maximum-likelihood covariances of low rank plus white noise, for many windows at once.

After Ben Abdallah, Mian, Breloy, Taylor, El Korso and Lautru, "Detection methods based on structured
covariance matrices for multivariate SAR images processing", and its supplement.
"""

from numbers import Integral
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sartorch.linalg.decomposition import check_matrices, eigh
from sartorch.linalg.packing import as_complex
from sartorch.solvers.low_rank import steps
from sartorch.speckle.fields import has_values

# Noise is taken to be at least this share of the strongest eigenvalue, near the rounding of stored data.
NOISE_FLOOR = 1e-6
# The multiplicative updates could never leave zero.
LEAST_START = 1e-2


class LowRankFit(NamedTuple):
    """The covariances ``power[t] * basis @ diag(spectrum) @ basis^H + noise * I`` of N windows.

    Attributes:
        power: ``(N, T)``, the paper's tau.
        spectrum: ``(N, R)``, its lambda, which sums to 1 unless there is no signal.
        basis: ``(N, D, R)``, orthonormal.
        noise: ``(N,)``, its sigma squared.
        gain: ``(N,)``, the log-likelihood above that of noise alone.
    """

    power: Tensor
    spectrum: Tensor
    basis: Tensor
    noise: Tensor
    gain: Tensor

    def covariances(self) -> Tensor:
        """The fitted matrices ``(N, T, D, D)``."""
        shape = (self.basis * self.spectrum[:, None]) @ self.basis.mH
        eye = torch.eye(shape.shape[-1], dtype=shape.dtype, device=shape.device)
        return self.power[..., None, None] * shape[:, None] + self.noise[:, None, None, None] * eye


class State(NamedTuple):
    """An iterate and its data, at unit noise and with the windows last; see ``steps``."""

    covariances: Tensor
    counts: Tensor
    shifts: Tensor
    power: Tensor
    spectrum: Tensor
    basis: Tensor
    images: Tensor
    energy: Tensor

    def gain(self) -> Tensor:
        """The log-likelihood ``(N,)`` above that of noise alone."""
        return -steps.cost(self.power * self.spectrum, self.energy, self.counts).sum((0, 1))


class ProportionalLowRank(nn.Module):
    """Algorithm 1: dates whose signals share one subspace and spectrum, and differ only in power.

    For sample covariances C_t of K_t samples it minimises, over tau >= 0, lambda >= 0 and orthonormal V,

        sum_t K_t (log det S_t + tr(S_t^-1 C_t)),    S_t = tau_t V diag(lambda) V^H + sigma^2 I,

    by updating tau (eq. 6), lambda (eq. 21) and V (eq. 24) in turn. No update lowers the likelihood.

    Args:
        rank: R, below the number of channels.
        iterations: the most for any window.
        tolerance: a window stops once an iteration adds less to its log-likelihood. At 0 all windows run
            all iterations, and nothing waits for the host.
        accelerate: False runs the paper's updates alone, which reach the same optimum far more slowly.
    """

    def __init__(
        self, rank: int = 1, iterations: int = 200, tolerance: float = 1e-5, accelerate: bool = True
    ) -> None:
        super().__init__()
        check_rank(rank)
        if iterations < 0 or not tolerance >= 0:
            raise ValueError(f"iterations and tolerance cannot be negative: got {iterations} and {tolerance}")
        self.rank, self.iterations, self.tolerance, self.accelerate = rank, iterations, tolerance, accelerate

    def forward(self, covariances: Tensor, counts: Tensor, noise: Tensor | float | None = None) -> LowRankFit:
        """Fit sample covariances ``(N, T, D, D)`` of ``counts`` ``(N, T)`` samples.

        A count of 0 skips a date.
        ``noise`` is sigma^2, one or ``(N,)``, or None to estimate it. Only ``gain`` has a gradient: at the
        optimum it equals that with the parameters held still.
        """
        covariances, counts, noise = prepare(covariances, counts, noise, self.rank)
        scaled = covariances * (1 / noise)[:, None, None, None]
        with torch.no_grad():
            power, spectrum, basis, gain = self._iterate(self.start(scaled, counts))
        if scaled.requires_grad:
            energy = steps.energies(basis, steps.times(scaled.permute(1, 2, 3, 0), basis))
            gain = -steps.cost(power * spectrum, energy, counts.T[:, None]).sum((0, 1))
        power = power[:, 0].T * noise.detach()[:, None]
        return LowRankFit(power, spectrum[0].T, basis.permute(2, 0, 1), noise, gain)

    def alternative(
        self, covariances: Tensor, counts: Tensor, noise: Tensor | float | None = None, date: int = 0
    ) -> tuple[LowRankFit, LowRankFit]:
        """Algorithm 2: the fits of one date by itself, and of the others, in which that date has no power."""
        covariances, counts, noise = prepare(covariances, counts, noise, self.rank)
        alone = fit_one(covariances[:, date], counts[:, date], noise, self.rank)
        return alone, self(covariances, without_date(counts, date), noise)

    def start(self, covariances: Tensor, counts: Tensor) -> State:
        """The first iterate for covariances ``(N, T, D, D)`` at unit noise, from their pooled spectrum."""
        values, vectors = eigh(pooled(covariances, counts))
        basis = vectors[..., -self.rank :].flip(-1).permute(1, 2, 0).contiguous()
        spectrum = (values[:, -self.rank :].flip(-1).T[None] - 1).clamp(min=LEAST_START).contiguous()
        spectrum = spectrum / spectrum.sum(1, keepdim=True)
        # Any shift that leaves a matrix semidefinite keeps the majoriser of eq. 8, and tightens it.
        shifts = eigh(covariances)[0][..., 0] if self.accelerate else torch.zeros_like(counts)
        covariances = covariances.permute(1, 2, 3, 0).contiguous()
        counts, shifts = (tensor.T[:, None].contiguous() for tensor in (counts, shifts))
        images = steps.times(covariances, basis)
        energy = steps.energies(basis, images)
        power = (energy - 1).sum(1, keepdim=True).clamp(min=LEAST_START) * (counts > 0)
        return State(covariances, counts, shifts, power, spectrum, basis, images, energy)

    def step(self, state: State) -> State:
        """One iteration."""
        covariances, counts, shifts, power, spectrum, basis, images, energy = state
        update = steps.best_factor if self.accelerate else steps.majorised_factor
        power = update(power, spectrum, energy, counts, axis=1)
        if self.rank > 1:
            spectrum = update(spectrum, power, energy, counts, axis=0)
            # Only their product matters, so the scale that they share is fixed here.
            total = spectrum.sum(1, keepdim=True)
            power, spectrum = power * total, spectrum / torch.where(total > 0, total, 1)
        snr = power * spectrum
        weights = counts * snr / (1 + snr)
        target = (images * weights[:, None]).sum(0) - (weights * shifts).sum(0) * basis
        basis = steps.procrustes(target, basis)
        images = steps.times(covariances, basis)
        if self.accelerate and self.rank > 1:
            basis, images = steps.turn_pairs(basis, images, weights)
        return State(
            covariances, counts, shifts, power, spectrum, basis, images, steps.energies(basis, images)
        )

    def _iterate(self, state: State) -> list[Tensor]:
        """The power, spectrum, basis and gain at which each window stops."""
        gain = state.gain()
        if self.tolerance == 0 or not has_values(gain):
            for _ in range(self.iterations):
                state = self.step(state)
            return [state.power, state.spectrum, state.basis, state.gain()]
        results = [state.power.clone(), state.spectrum.clone(), state.basis.clone(), gain.clone()]
        windows = torch.arange(len(gain), device=gain.device)
        running = torch.ones_like(windows, dtype=torch.bool)
        for remaining in reversed(range(self.iterations)):
            state, previous = self.step(state), gain
            gain = state.gain()
            stopping = running & ~((gain - previous > self.tolerance) & (remaining > 0))
            stopped = stopping.nonzero()[:, 0]
            for result, value in zip(results, (state.power, state.spectrum, state.basis, gain), strict=True):
                result[..., windows[stopped]] = value[..., stopped]
            running = running & ~stopping
            kept = running.nonzero()[:, 0]
            if len(kept) == 0:
                break
            # Dropping the finished windows copies the rest, which pays only once they are many.
            if len(kept) <= len(running) // 2:
                state = State(*(tensor[..., kept] for tensor in state))
                gain, windows, running = gain[kept], windows[kept], running[kept]
        return results


def fit_one(covariance: Tensor, count: Tensor, noise: Tensor, rank: int) -> LowRankFit:
    """Eq. 29: the closed-form fit of one covariance ``(N, D, D)`` of ``count`` ``(N,)`` samples."""
    values, vectors = eigh(covariance)
    snr = (values[:, -rank:].flip(-1) / noise[:, None] - 1).clamp(min=0)
    total = snr.sum(1, keepdim=True)
    gain = count * (snr - snr.log1p()).sum(1)
    spectrum = snr / torch.where(total > 0, total, 1)
    return LowRankFit(total * noise[:, None], spectrum, vectors[..., -rank:].flip(-1), noise, gain)


def pooled(covariances: Tensor, counts: Tensor) -> Tensor:
    """The sample covariance ``(N, ...)`` of all dates together, from those ``(N, T, ...)`` of each."""
    shares = counts / counts.sum(1, keepdim=True).clamp(min=1e-30)
    return (covariances * shares.reshape(*shares.shape, *[1] * (covariances.ndim - 2))).sum(1)


def without_date(counts: Tensor, date: int) -> Tensor:
    """Counts ``(N, T)`` with those of one date at zero."""
    return counts * (torch.arange(counts.shape[1], device=counts.device) != date % counts.shape[1])


def estimate_noise(covariances: Tensor, counts: Tensor, rank: int) -> Tensor:
    """The mean ``(N,)`` of the pooled covariance's trailing eigenvalues."""
    values = eigh(pooled(covariances, counts))[0]
    noise = torch.maximum(values[:, :-rank].mean(1), NOISE_FLOOR * values[:, -1])
    return torch.where(noise > 0, noise, 1)


def choose_rank(values: Tensor, counts: Tensor) -> Tensor:
    """The rank ``(...)``, from 1 to D - 1, for ascending eigenvalues ``(..., D)`` of ``counts`` samples.

    It has the least description length, as in Wax and Kailath's count of signals.
    """
    size = values.shape[-1]
    values = torch.maximum(values, NOISE_FLOOR * values[..., -1:])[..., :-1]
    trailing = torch.arange(1, size, dtype=values.dtype, device=values.device)
    misfit = trailing * (values.cumsum(-1) / trailing).log() - values.log().cumsum(-1)
    length = counts[..., None] * misfit + (size**2 - trailing**2) / 2 * counts[..., None].log()
    return size - 1 - length.argmin(-1)


def check_rank(rank: int, size: int | None = None) -> None:
    """Refuse a rank that is no whole number from 1 to ``size - 1``."""
    if isinstance(rank, bool) or not isinstance(rank, Integral) or rank < 1:
        raise ValueError(f"the rank must be a whole number of at least 1, not {rank!r}")
    if size is not None and rank >= size:
        raise ValueError(f"the rank must be below the number of channels: got rank {rank} for D = {size}")


def prepare(
    covariances: Tensor, counts: Tensor, noise: Tensor | float | None, rank: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Check the arguments of a fit. Returns complex covariances, counts ``(N, T)`` and noise ``(N,)``."""
    check_matrices(covariances)
    if covariances.ndim != 4 or counts.shape not in (covariances.shape[:2], covariances.shape[1:2]):
        raise ValueError(
            "expected covariances (N, T, D, D) and counts (N, T) or (T,), "
            f"not shapes {tuple(covariances.shape)} and {tuple(counts.shape)}"
        )
    check_rank(rank, covariances.shape[-1])
    covariances = as_complex(covariances)
    counts = counts.to(covariances.real).expand(covariances.shape[:2])
    if noise is None:
        noise = estimate_noise(covariances, counts, rank)
    elif not isinstance(noise, Tensor):
        if not 0 < noise < float("inf"):
            raise ValueError(f"the noise power must be positive and finite, not {noise}")
        noise = counts.new_full((), noise)
    return covariances, counts, noise.to(counts).expand(len(counts))

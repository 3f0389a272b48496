"""Series with known change, for experiments, and the figure that scores a detector on them."""

import torch
from torch import Tensor

from sartorch.speckle.simulation import Correlation, Seed, make_generator, single_look

CHANGES = ("none", "power", "spectrum", "subspace")


def simulate_series(
    changed: Tensor,
    change: str = "subspace",
    dates: int = 4,
    size: int = 3,
    rank: int = 1,
    snr_db: float = 10.0,
    fluctuation_db: float = 0.0,
    strength: float = 0.5,
    first_change: int = -1,
    correlation: Correlation = 0.0,
    patch: int = 16,
    seed: Seed = 0,
) -> Tensor:
    """Single-look vectors ``(T, H, W, D)`` of a low-rank signal above white noise of unit power.

    Args:
        changed: boolean ``(H, W)``, the pixels that differ from the date ``first_change`` on.
        change: ``power`` raises the signal by ``10 * strength`` dB; ``spectrum`` moves it towards its
            weakest direction, to the reverse order at ``strength`` 1; ``subspace`` turns its strongest
            direction towards the noise, by ``strength`` right angles.
        snr_db: the signal's total power over the noise of one channel. Each direction has a quarter of
            the power of the one before.
        fluctuation_db: the standard deviation of the signal's power from date to date, changed or not, in
            squares of ``patch`` pixels a side.
    """
    if change not in CHANGES:
        raise ValueError(f"unknown change {change!r}; choose from {', '.join(CHANGES)}")
    if not 1 <= rank < size or (change == "spectrum" and rank < 2):
        raise ValueError(f"the rank must be below {size}, and above 1 for a change of spectrum, not {rank}")
    generator, (height, width) = make_generator(seed), changed.shape
    after = (torch.arange(dates) >= first_change % dates)[:, None, None] & changed.bool()
    amount = {kind: after * float(strength) * (kind == change) for kind in CHANGES}
    drift = torch.randn(dates, -(-height // patch), -(-width // patch), generator=generator) * fluctuation_db
    drift = drift.repeat_interleave(patch, 1).repeat_interleave(patch, 2)[:, :height, :width]
    spectrum = 0.25 ** torch.arange(rank) / (0.25 ** torch.arange(rank)).sum()
    spectrum = spectrum.lerp(spectrum.flip(0), amount["spectrum"][..., None])
    power = 10 ** ((snr_db + drift + 10 * amount["power"]) / 10)
    draws = single_look(torch.ones(size, dates, height, width), correlation, generator).permute(1, 2, 3, 0)
    vectors = torch.cat([draws[..., :rank] * (1 + power[..., None] * spectrum).sqrt(), draws[..., rank:]], -1)
    angle, first, last = amount["subspace"] * torch.pi / 2, vectors[..., 0].clone(), vectors[..., -1].clone()
    vectors[..., 0] = angle.cos() * first - angle.sin() * last
    vectors[..., -1] = angle.sin() * first + angle.cos() * last
    return vectors @ torch.linalg.qr(torch.randn(size, size, dtype=vectors.dtype, generator=generator)).Q


def roc_curve(statistic: Tensor, changed: Tensor) -> tuple[Tensor, Tensor]:
    """The rates of false alarm and of detection as the threshold falls. NaN pixels are left out."""
    known = ~statistic.isnan()
    _, level = statistic[known].unique(return_inverse=True)
    truth = changed.bool()[known]
    if truth.all() or not truth.any():
        raise ValueError("a ROC curve needs both changed and unchanged pixels")
    rates = []
    for members in (~truth, truth):
        counts = level[members].bincount(minlength=int(level.max()) + 2).flip(0).cumsum(0)
        rates.append(counts.double() / counts[-1])
    return rates[0], rates[1]


def roc_area(statistic: Tensor, changed: Tensor) -> float:
    """The area under the ROC curve, with ties counted as halves."""
    false_alarms, detections = roc_curve(statistic, changed)
    return float(torch.trapezoid(detections, false_alarms))

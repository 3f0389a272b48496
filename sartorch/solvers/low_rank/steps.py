"""The block updates of the low-rank proportionality model, for unit noise power.

Windows are the last axis of every tensor, so that each operation is one pass over contiguous memory:
covariances ``(T, D, D, N)``, bases ``(D, R, N)``, counts ``(T, 1, N)``, and, per date and direction,
signal-to-noise ratios and energies ``(T, R, N)``. Equation numbers are those of Ben Abdallah et al.
"""

from itertools import combinations

import torch
from torch import Tensor

from sartorch.linalg.decomposition import eigh


def times(matrices: Tensor, basis: Tensor) -> Tensor:
    """The products ``(..., D, R, N)`` of matrices ``(..., D, M, N)`` and ``(M, R, N)``."""
    result = matrices[..., :1, :] * basis[0]
    for k in range(1, len(basis)):
        result = result.addcmul_(matrices[..., k : k + 1, :], basis[k])
    return result


def energies(basis: Tensor, images: Tensor) -> Tensor:
    """The power ``v^H C v`` of each date along each direction, from the images ``C V`` ``(T, D, R, N)``."""
    return (images * basis.conj()).sum(-3).real.contiguous()


def cost(snr: Tensor, energy: Tensor, counts: Tensor) -> Tensor:
    """The terms of the negative log-likelihood, eqs. 19 and 20, less that of noise alone."""
    return counts * (snr.log1p() - energy * snr / (1 + snr))


def majorised_factor(factor: Tensor, other: Tensor, energy: Tensor, counts: Tensor, axis: int) -> Tensor:
    """Eq. 6 for the powers ``(T, 1, N)``, summing over axis 1, or eq. 21 for the spectrum, over axis 0."""
    snr = factor * other
    beta = counts * energy * snr / (1 + snr)
    gamma = (counts + beta) / (1 + snr)
    # A - D is the sum of the counts, and the common divisor A of B and C cancels.
    numerator = beta.sum(axis, keepdim=True) * gamma.sum(axis, keepdim=True)
    return numerator / _positive(counts.expand_as(snr).sum(axis, True) * (gamma * other).sum(axis, True))


def best_factor(factor: Tensor, other: Tensor, energy: Tensor, counts: Tensor, axis: int) -> Tensor:
    """The better of :func:`majorised_factor` and a Fisher scoring step, which stays fast in weak signal."""
    weight = counts * other / (1 + factor * other).square()
    scored = (weight * (energy - 1)).sum(axis, True) / _positive((weight * other).sum(axis, True))
    # At zero a date would stop pulling on the basis before that has had time to turn.
    scored = torch.maximum(scored, factor / 8)
    if energy.shape[axis] == 1:
        return scored  # With one term the step aims at the exact minimum.
    majorised = majorised_factor(factor, other, energy, counts, axis)
    gain = cost(majorised * other, energy, counts) - cost(scored * other, energy, counts)
    return torch.where(gain.sum(axis, True) >= 0, scored, majorised)


def procrustes(target: Tensor, basis: Tensor) -> Tensor:
    """Eq. 24: the orthonormal basis nearest to ``target``. Where that has no signal, ``basis`` stays."""
    size = _lengths(target).amax(0)
    # A multiple of the basis adds a constant to the objective, and keeps the Gram matrix regular.
    target = target * (1 / _positive(size)) + 30 * torch.finfo(size.dtype).eps ** 0.5 * basis
    if basis.shape[1] > 1:
        values, vectors = eigh(times(target.transpose(0, 1).conj(), target).permute(2, 0, 1))
        vectors, values = vectors.permute(1, 2, 0).contiguous(), values.T.contiguous()
        scaled = vectors * values.clamp(min=torch.finfo(size.dtype).eps).rsqrt()
        target = times(target, times(scaled, vectors.transpose(0, 1).conj()))
    # Going through the Gram matrix squares the condition number, so restore orthogonality.
    columns: list[Tensor] = []
    for column in target.unbind(1):
        for done in columns:
            column = column - done * (done.conj() * column).sum(0)
        columns.append(column * (1 / _lengths(column)))
    return torch.stack(columns, 1)


def turn_pairs(basis: Tensor, images: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Turn each pair of directions in its own plane to the best angle, and their images with them.

    The Procrustes step finds the subspace quickly, but the axes within it only at a rate of 1 / SNR.
    """
    axes, mapped = list(basis.unbind(1)), list(images.unbind(2))
    for r, s in combinations(range(len(axes)), 2):
        contrast = (weights[:, r] - weights[:, s])[:, None]
        first, second = (contrast * mapped[r]).sum(0), (contrast * mapped[s]).sum(0)
        gap = (axes[r].conj() * first - axes[s].conj() * second).sum(0).real / 2
        cross = (axes[s].conj() * first).sum(0)
        angle = torch.atan2(cross.abs(), gap) / 2
        cosine, sine = angle.cos(), torch.polar(angle.sin(), cross.angle())
        for pair in (axes, mapped):
            pair[r], pair[s] = cosine * pair[r] + sine * pair[s], cosine * pair[s] - sine.conj() * pair[r]
    return torch.stack(axes, 1), torch.stack(mapped, 2)


def _lengths(vectors: Tensor) -> Tensor:
    return (vectors.real.square() + vectors.imag.square()).sum(0).sqrt()


def _positive(values: Tensor) -> Tensor:
    return values.clamp(min=torch.finfo(values.dtype).tiny ** 0.5)

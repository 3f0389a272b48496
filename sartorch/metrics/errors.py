"""Errors of an estimate against a known truth.

Each takes two intensities ``(..., H, W)`` or two covariance fields ``(..., H, W, D, D)`` in linear power,
leaves out pixels that are NaN in either, and pools a batch into one number.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from sartorch.linalg.decomposition import eigh
from sartorch.linalg.packing import trace, unpack
from sartorch.metrics.inputs import Image, as_pair, intensities, pixels

SSIM_WINDOW = 11


class NotPositiveDefinite(ValueError):
    """A figure that needs inverses met a singular or indefinite pixel."""


def psnr(estimate: Image, truth: Image, domain: str = "amplitude", peak: float | None = None) -> float:
    """The peak signal-to-noise ratio of the diagonal channels, in dB.

    ``domain`` is ``amplitude`` or ``intensity``. ``peak`` is in that domain; by default the truth's largest.
    """
    from torchmetrics.functional.image import peak_signal_noise_ratio

    found, expected, mask = _channels(estimate, truth, domain, peak)
    return float(peak_signal_noise_ratio(pixels(found, mask), pixels(expected, mask), data_range=1.0))


def ssim(estimate: Image, truth: Image, domain: str = "amplitude", peak: float | None = None) -> float:
    """The structural similarity of the diagonal channels, over the 11x11 windows that hold no nodata."""
    from torchmetrics.functional.image import structural_similarity_index_measure

    found, expected, mask = _channels(estimate, truth, domain, peak)
    radius = SSIM_WINDOW // 2
    missing = functional.pad((~mask).float(), (radius,) * 4, value=1)
    whole = functional.max_pool2d(missing, SSIM_WINDOW, stride=1) == 0
    if not whole.any():
        return math.nan
    # The library unfolds each window in memory, so it gets a few rows at a time.
    total, rows = 0.0, 64
    for top in range(0, whole.shape[-2] - 2 * radius, rows):
        band = (..., slice(top, top + rows + 2 * radius), slice(None))
        inner = (..., slice(radius, -radius), slice(None))
        _, similarity = structural_similarity_index_measure(
            found[band], expected[band], data_range=1.0, return_full_image=True
        )
        total += float((similarity.mean(1, keepdim=True) * whole[band])[inner].sum())
    return total / int(whole.sum())


def relative_error(estimate: Image, truth: Image) -> float:
    """``|estimate - truth| / |truth|`` in linear power, over all pixels and matrix entries."""
    found, expected, _ = as_pair(estimate, truth)
    return float((found - expected).norm() / expected.norm())


def smse(estimate: Image, truth: Image) -> float:
    """The signal to mean squared error ratio, S/MSE: :func:`relative_error` in dB, where more is better."""
    error = relative_error(estimate, truth)
    return math.inf if error == 0 else -20 * math.log10(error)


def power_ratio(estimate: Image, truth: Image) -> float:
    """The ratio of the mean spans. Below 1, power was lost."""
    found, expected, _ = as_pair(estimate, truth)
    return float(trace(found).sum() / trace(expected).sum())


def wishart_kl(estimate: Image, truth: Image) -> float:
    """The symmetric Wishart divergence per look, ``tr(E T^-1 + T E^-1) - 2 D``, averaged over pixels.

    This is MuLoG's eq. 36 without its factor L. Both images must be positive definite.
    """
    values = _relative_eigenvalues(estimate, truth)
    return float(((values - 1).square() / values).sum(-1).mean())


def riemann_distance(estimate: Image, truth: Image) -> float:
    """The squared affine-invariant distance ``|log(T^-1/2 E T^-1/2)|^2``, averaged over pixels."""
    return float(_relative_eigenvalues(estimate, truth).log().square().sum(-1).mean())


def _channels(
    estimate: Image, truth: Image, domain: str, peak: float | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Both diagonals in the domain, as shares of the peak."""
    if domain not in ("amplitude", "intensity"):
        raise ValueError(f"unknown domain {domain!r}; choose amplitude or intensity")
    *pair, mask = as_pair(estimate, truth)
    found, expected = (
        intensities(x).clamp(min=0).sqrt() if domain == "amplitude" else intensities(x) for x in pair
    )
    peak = float(expected.max()) if peak is None else peak
    if not peak > 0:
        raise ValueError(f"the peak must be positive, not {peak}")
    return found / peak, expected / peak, mask


def _relative_eigenvalues(estimate: Image, truth: Image) -> Tensor:
    *pair, mask = as_pair(estimate, truth)
    found, expected = (unpack(pixels(planes, mask))[0, 0] for planes in pair)
    values, vectors = eigh(expected)
    _require_positive(values, "truth")
    whitening = vectors * values.rsqrt()[:, None]
    values = eigh(whitening.mH @ found @ whitening)[0]
    _require_positive(values, "estimate")
    return values


def _require_positive(eigenvalues: Tensor, name: str) -> None:
    count = int(torch.count_nonzero(eigenvalues[:, 0] <= 0))
    if count:
        raise NotPositiveDefinite(
            f"the {name} is not positive definite at {count} of {len(eigenvalues)} pixels"
        )

"""What a despeckler took away. It should be pure speckle, which needs no truth to check."""

import math

import torch
from torch import Tensor

from sartorch.linalg.decomposition import eigh
from sartorch.linalg.packing import dimension, identity, pack, trace, unpack
from sartorch.metrics.inputs import Image, as_pair, intensities, pixels
from sartorch.tasks.arrays import like_input


def ratio_image(estimate: Image, noisy: Image) -> Image:
    """``noisy / estimate`` of an intensity ``(..., H, W)``, or of each channel ``(..., D, H, W)``."""
    ratios, mask = _ratios(estimate, noisy)
    batch, is_field = _batch_shape(estimate)
    ratios = torch.where(mask, ratios, torch.nan)
    return like_input(ratios.reshape(*batch, *ratios.shape[1 if is_field else 2 :]), estimate)


def matrix_residual(estimate: Image, noisy: Image) -> Image:
    """``estimate^-1/2 noisy estimate^-1/2`` as a field ``(..., H, W, D, D)``, NaN where undefined."""
    planes, mask = residual_planes(estimate, noisy)
    field = unpack(torch.where(mask, planes, torch.nan))
    return like_input(field.reshape(*_batch_shape(estimate)[0], *field.shape[1:]), estimate)


def ratio_statistics(estimate: Image, noisy: Image) -> dict[str, float]:
    """The ``mean``, ``looks`` and lag-1 ``correlation`` of the ratio images, pooled over channels.

    A perfect estimate gives 1, and the looks and correlation of the speckle. More looks mean that speckle
    was left in; fewer, or more correlation, that some of the scene was taken out.
    """
    ratios, mask = _ratios(estimate, noisy)
    sample = pixels(ratios, mask)
    return {
        "mean": float(sample.mean()),
        "looks": float(sample.mean().square() / sample.var(correction=0)),
        "correlation": _lag_one_correlation(ratios, mask),
    }


def residual_statistics(estimate: Image, noisy: Image) -> dict[str, float]:
    """The ``bias``, ``looks`` and lag-1 ``correlation`` of the matrix residual Z.

    The bias is ``|mean(Z) - I| / sqrt(D)``, 0 for a perfect estimate. The rest read as those of
    :func:`ratio_statistics`.
    """
    planes, mask = residual_planes(estimate, noisy)
    sample = pixels(planes, mask)
    mean = sample.mean(-1, keepdim=True)
    return {
        "bias": float((mean - identity(mean)).norm()) / math.sqrt(dimension(mean)),
        "looks": float(trace(mean).square() / sample.var(-1, correction=0).sum()),
        "correlation": _lag_one_correlation(planes, mask),
    }


def residual_planes(estimate: Image, noisy: Image) -> tuple[Tensor, Tensor]:
    """The matrix residual as planes ``(B, D*D, H, W)``, and the mask of where it exists."""
    found, observed, mask = as_pair(estimate, noisy)
    values, vectors = eigh(unpack(found))
    mask = _not_empty(mask & (values[:, None, ..., 0] > 0))
    whitening = vectors * torch.where(values > 0, values.rsqrt(), 0)[..., None, :] @ vectors.mH
    return pack(whitening @ unpack(observed) @ whitening), mask


def _ratios(estimate: Image, noisy: Image) -> tuple[Tensor, Tensor]:
    found, observed, mask = as_pair(estimate, noisy)
    mask = _not_empty(mask & (intensities(found) > 0).all(1, keepdim=True))
    return torch.where(mask, intensities(observed) / intensities(found), 0), mask


def _not_empty(mask: Tensor) -> Tensor:
    if not mask.any():
        raise ValueError("the estimate is positive definite at no pixel; is it in linear power?")
    return mask


def _batch_shape(image: Image) -> tuple[tuple[int, ...], bool]:
    is_complex = image.is_complex() if isinstance(image, Tensor) else image.dtype.kind == "c"
    is_field = is_complex and image.ndim >= 4
    return tuple(image.shape[: -4 if is_field else -2]), is_field


def _lag_one_correlation(planes: Tensor, mask: Tensor) -> float:
    sample = pixels(planes, mask)
    centred = torch.where(mask, planes - sample.mean(-1, keepdim=True), 0)

    def neighbour_products(x: Tensor) -> Tensor:
        return (x[..., 1:] * x[..., :-1]).sum() + (x[..., 1:, :] * x[..., :-1, :]).sum()

    return float(neighbour_products(centred) / neighbour_products(mask) / sample.var(-1, correction=0).sum())

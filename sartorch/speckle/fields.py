"""What a solver accepts as an image, and the checks at its door."""

import math
from typing import Any, TypeVar

import torch
from torch import Tensor

from sartorch.kernels.tracing import has_values, known_true
from sartorch.linalg.packing import pack, trace, unpack

Array = TypeVar("Array")

# Far above rounding, even that of half-precision storage, and far below any real asymmetry.
HERMITIAN_TOLERANCE = 2e-3


def covariance(vectors: Array) -> Array:
    """Single-look vectors ``(..., H, W, D)`` as a field of rank-one covariances ``(..., H, W, D, D)``.

    Takes a NumPy array or a tensor, and returns the same kind.
    """
    return vectors[..., :, None] * vectors[..., None, :].conj()  # type: ignore[index]


def as_planes(data: Tensor, may_wait: bool = True) -> tuple[Tensor, Tensor]:
    """Check an image or a batch, and return its planes ``(B, D*D, H, W)`` and mask ``(B, 1, H, W)``.

    ``data`` is real intensity ``(..., H, W)``, covariances ``(..., H, W, D, D)`` or one single-look
    complex image ``(H, W)``. A pixel with a NaN or an infinity is false in the mask, and zero. Unless it
    ``may_wait``, matrices on a GPU are taken to be Hermitian.
    """
    _check_shape(data)
    if _is_matrix_field(data):
        field = data.reshape(-1, *data.shape[-4:])
        planes = pack(field)
        if may_wait or data.is_cpu:
            _check_hermitian(field.detach(), planes.detach())
    else:
        intensity = data.real.square() + data.imag.square() if data.is_complex() else data
        planes = intensity.reshape(-1, 1, *data.shape[-2:])
    planes = planes.to(torch.promote_types(planes.dtype, torch.float32))
    mask = planes.detach().abs().amax(1, keepdim=True).isfinite()
    if not known_true(mask):
        planes = torch.where(mask, planes, 0)
    return planes, mask


def from_planes(planes: Tensor, data: Tensor) -> Tensor:
    """Planes ``(B, D*D, H, W)`` in the shape and precision of the ``data`` that they were made from."""
    if _is_matrix_field(data):
        return unpack(planes).reshape(data.shape)
    return planes.reshape(data.shape).to(data.dtype if data.is_floating_point() else planes.dtype)


def as_looks(looks: float | Tensor, planes: Tensor) -> Tensor:
    """Check a number of looks, or one per image, and return it as ``(B,)`` beside ``planes``."""
    try:
        values = torch.as_tensor(looks, dtype=planes.dtype).reshape(-1)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"looks must be a number, not {looks!r}") from None
    if isinstance(looks, int | float):
        valid = 0 < looks < float("inf")
    else:
        valid = not has_values(values) or bool(((values > 0) & values.isfinite()).all())
    if not valid:
        raise ValueError(f"looks must be positive and finite, not {looks}")
    if len(values) not in (1, len(planes)):
        raise ValueError(f"looks has {len(values)} values for {len(planes)} images")
    return values.to(planes.device).expand(len(planes))


def as_raster(name: str, value: Any, data: Tensor, planes: Tensor) -> Tensor | None:
    """``value`` as ``(B, 1, H, W)`` beside ``planes``, if it has one number per pixel of ``data``.

    Pixels where it is not finite become NaN.
    """
    if getattr(value, "ndim", 0) < 2:
        return None
    grid, batch = planes.shape[2:], data.shape[: -4 if _is_matrix_field(data) else -2]
    if value.shape == batch or (value.shape[-2:] != grid and math.prod(value.shape) in (1, len(planes))):
        return None
    try:
        raster = torch.as_tensor(value).to(planes).expand(*batch, *grid).reshape(-1, 1, *grid)
    except (TypeError, RuntimeError):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but the pixels have {(*batch, *grid)}"
        ) from None
    if raster.is_cpu and has_values(raster) and (raster < 0).any():
        raise ValueError(f"{name} must not be negative; it is linear, not in dB")
    return torch.where(raster.isfinite(), raster, torch.nan)


def as_floor(noise: Any, planes: Tensor) -> Tensor:
    """Check a thermal floor, or one per image, and return it as ``(B,)`` beside ``planes``."""
    try:
        values = torch.as_tensor(noise, dtype=planes.dtype).reshape(-1)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"noise must be a number, not {noise!r}") from None
    if has_values(values) and not ((values >= 0) & values.isfinite()).all():
        raise ValueError(f"noise must be a linear power, finite and not negative, not {noise}")
    if len(values) not in (1, len(planes)):
        raise ValueError(f"noise has {len(values)} values for {len(planes)} images")
    return values.to(planes.device).expand(len(planes))


def check_linear_power(planes: Tensor) -> None:
    """Refuse an image that is mostly negative. Removing thermal noise leaves at most about half of one so."""
    if has_values(planes):
        power = trace(planes.detach()).flatten(1)
        if ((power < 0).sum(1) > 3 * (power > 0).sum(1) + 3).any():
            raise ValueError("the image is mostly negative; if it is in dB, pass 10 ** (data / 10)")


def _is_matrix_field(data: Tensor) -> bool:
    return data.is_complex() and data.ndim >= 4


def _check_shape(data: Tensor) -> None:
    if not isinstance(data, Tensor):
        raise ValueError(f"expected a tensor, not {type(data).__name__}; sartorch.despeckle takes arrays")
    shape = tuple(data.shape)
    if data.numel() == 0:
        raise ValueError(f"the image is empty: its shape is {shape}")
    if data.ndim < 2:
        raise ValueError(f"an image needs two dimensions (H, W) or more, not shape {shape}")
    if data.dtype == torch.bool:
        raise ValueError("the image is boolean; expected intensities or covariances")
    if data.is_complex():
        if data.ndim == 3 or (data.ndim > 3 and shape[-1] != shape[-2]):
            raise ValueError(
                f"complex shape {shape} is ambiguous: for single-look vectors (..., H, W, D) pass "
                "sartorch.covariance(data), and for a batch of single-look images pass abs(data) ** 2"
            )
    elif data.ndim >= 4 and shape[-1] == shape[-2] <= 6:
        raise ValueError(
            f"real shape {shape} is ambiguous: make it complex if it holds {shape[-1]}x{shape[-1]} "
            "covariances, or reshape it to (B, H, W) if it holds tiny images"
        )
    elif data.ndim >= 3 and shape[-1] <= 4 and min(shape[-3:-1]) >= 16:
        raise ValueError(f"shape {shape} is ambiguous: if the last axis holds bands, move it to the front")


def _check_hermitian(field: Tensor, planes: Tensor) -> None:
    if not has_values(field):
        return
    # Multiplying by i turns the skew part into a Hermitian matrix, which packs.
    skew = pack(1j * field).abs().amax(1)
    count = int((skew > HERMITIAN_TOLERANCE * planes.abs().amax(1)).sum())
    if count:
        raise ValueError(
            f"the matrices are not Hermitian at {count} of {skew.numel()} pixels; "
            "expected covariances (..., H, W, D, D) with both triangles filled"
        )

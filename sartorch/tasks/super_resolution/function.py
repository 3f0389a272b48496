"""Super-resolution as one function."""

from typing import Any

import torch

from sartorch.speckle.fields import as_planes
from sartorch.tasks.arrays import Device, is_labelled, like_input
from sartorch.tasks.penalties import Penalty, wants_gradient
from sartorch.tasks.super_resolution.degradation import real_images
from sartorch.tasks.super_resolution.resolver import SuperResolver


def super_resolve(
    data: Any,
    factor: int = 2,
    *,
    blur: float | None = None,
    kernel_size: int | None = None,
    bsnr: float | None = None,
    grid: str = "centres",
    penalty: Penalty | None = None,
    strength: float = 1.0,
    domain: str = "subbands",
    iterations: int | None = None,
    despeckle: bool | None = None,
    looks: float | None = None,
    units: str = "intensity",
    solver: Any = None,
    denoiser: Any = None,
    device: Device = None,
) -> Any:
    """Undo a Gaussian blur and a decimation: real images ``(..., H, W)`` to ``(..., factor H, factor W)``.

    NumPy in, NumPy out; tensor in, tensor out. NaN is nodata, and an image with no negative pixel gets none.
    What is left as None is estimated from each image.

    Args:
        data: amplitudes or intensities. A DataArray gives a NumPy array, with its y and x axes last.
        factor: the gain in pixels along each axis.
        blur: the Gaussian's standard deviation, in output pixels.
        kernel_size: its odd width, in output pixels. Beside a given ``blur`` the default is the paper's 5.
        bsnr: the ratio of each image's variance to that of its additive noise, in dB. Lower is smoother.
        grid: ``centres`` puts input pixel (i, j) on output pixel (factor i, factor j), as the paper's
            decimation does. ``footprint`` makes both images cover the same ground.
        penalty: ``cauchy``, ``l1``, ``tv`` or, on pixels, ``gmc``. Or a deepinv prior or a denoiser, which
            sees the image in units of its noise. By default the shipped network takes its place, but
            ``cauchy`` at a factor other than 2, or beside a ``strength``, ``domain`` or ``iterations``.
        strength: a factor on the weight of a named penalty.
        domain: whether ``cauchy`` and ``l1`` act on wavelet ``subbands`` or, as in the paper, on ``pixels``.
        iterations: of accelerated forward-backward with a penalty; by default 40.
        despeckle: whether to remove speckle first. By default if the image shows any and ``bsnr`` is None.
        looks: of that speckle.
        units: ``intensity`` or ``amplitude``, so that a speckled image keeps its mean power.
        solver: a ``ForwardBackward`` or its file, in place of the penalty and the iterations.
        denoiser: a name, a file or ``pkg.module:Class``, in place of the penalty.
        device: where to compute. By default a tensor's own device, or a GPU if there is one.

    >>> super_resolve(torch.rand(16, 16)).shape
    torch.Size([32, 32])
    """
    resolver = SuperResolver(
        *(factor, blur, kernel_size, bsnr, grid, penalty, strength, domain, iterations),
        *(despeckle, looks, units, solver, denoiser),
    )
    if is_labelled(data):
        from sartorch.tasks.labelled.axes import image_axes

        data = data.transpose(*image_axes(data).dims) if hasattr(data, "dtype") else data
    tensor = real_images(data, device)
    with torch.set_grad_enabled(wants_gradient(tensor)):
        planes, mask = as_planes(tensor)
        images = planes.where(mask, torch.nan)[:, 0]
        fine = torch.stack([resolver.restore(image, resolver.fit(image)) for image in images])
    precision = tensor.dtype if tensor.is_floating_point() else fine.dtype
    return like_input(fine.reshape(*tensor.shape[:-2], *fine.shape[-2:]).to(precision), data)

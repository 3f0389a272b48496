"""The spectra of single-look complex images ``(H, W)``, in which NaN is nodata."""

import torch
from torch import Tensor


def lag_one(image: Tensor) -> Tensor:
    """The complex correlation ``(2,)`` of an image with itself one row down, and one column right."""
    image = torch.where(image.isfinite(), image, 0)
    products = [(image[1:] * image[:-1].conj()).sum(), (image[:, 1:] * image[:, :-1].conj()).sum()]
    return torch.stack(products) / image.abs().square().sum().clamp(min=1e-30)


def centre_spectrum(image: Tensor) -> Tensor:
    """Remove the Doppler centroid: the two parts are independent only if the spectrum is symmetric."""
    down, right = lag_one(image).angle().double()
    phase = down * torch.arange(image.shape[0])[:, None] + right * torch.arange(image.shape[1])
    return image * torch.polar(torch.ones_like(phase), -phase).to(image.dtype)


def sub_looks(image: Tensor, axis: int) -> Tensor:
    """The lower and the upper half of a centred spectrum, as two images of half the length along ``axis``.

    They share no frequency, so their speckle is independent. Both have the image's mean power.
    """
    half = image.shape[axis] // 2
    image = image.narrow(axis, 0, 2 * half)
    valid = image.isfinite()
    spectrum = torch.fft.fft(torch.where(valid, image, 0), dim=axis)
    looks = torch.fft.ifft(torch.stack(spectrum.split(half, axis)), dim=axis + 1)
    looks = looks / looks.abs().square().mean((1, 2), keepdim=True).clamp(min=1e-30).sqrt()
    level = torch.where(valid, image, 0).abs().square().mean().sqrt()
    return torch.where(valid.unflatten(axis, (half, 2)).all(axis + 1), level * looks, torch.nan)

"""MuLoG's map between log-covariances and real channels of unit noise (eqs. 5 to 8)."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from sartorch.linalg.decomposition import eigh
from sartorch.linalg.packing import dimension, identity

_MAD_PER_SIGMA = 0.6744897501960817


class LogChannels(NamedTuple):
    """The affine map ``logs = axes @ (noise * channels) + centre``, one per image: W, Phi and b.

    ``axes`` is orthogonal ``(B, D*D, D*D)``; ``noise`` and ``centre`` are ``(B, D*D)``. Logs and channels
    are planes ``(B, D*D, H, W)``.
    """

    axes: Tensor
    noise: Tensor
    centre: Tensor

    @classmethod
    def fit(cls, logs: Tensor, mask: Tensor, looks: Tensor) -> "LogChannels":
        """As in the paper: principal components, scaled by the median absolute deviation of their noise."""
        centre, gram = _moments(logs, mask)
        axes = _principal_axes(gram).to(logs.dtype)
        # Exact for one channel. For more it stands in where the image is too small or too flat to measure.
        expected = looks.polygamma(1).sqrt()[:, None].expand_as(centre)
        if dimension(logs) == 1 or min(logs.shape[2:]) < 2:
            return cls(axes, expected, centre)
        details = _mix(axes.mT, _diagonal_details(logs)).abs()
        valid = _blocks(mask).all(5).all(3)
        measured = torch.where(valid, details, torch.nan).flatten(2).nanmedian(2).values / _MAD_PER_SIGMA
        levels = torch.where(measured.isnan(), expected, measured).maximum(expected / 10).log()
        # With fewer looks than channels, Algorithm 4 hides noise in some of them: even the levels out.
        evening = 0.7 * (1 - looks[:, None] / dimension(logs)).clamp(min=0)
        return cls(axes, levels.lerp(levels.mean(1, keepdim=True), evening).exp(), centre)

    @classmethod
    def fit_isotropic(cls, logs: Tensor, mask: Tensor, looks: Tensor) -> "LogChannels":
        """The log-determinant first, then the principal components of the rest; all scaled alike.

        The components are those of 4x4 means, so that they follow the scene more than the speckle.
        """
        side = min(4, *logs.shape[2:])
        weight = functional.avg_pool2d(mask.to(logs.dtype), side)
        return cls.fit_to_means(
            functional.avg_pool2d(logs * mask, side) / weight.clamp(min=1e-3), weight, looks
        )

    @classmethod
    def fit_to_means(cls, logs: Tensor, weight: Tensor, looks: Tensor) -> "LogChannels":
        """:meth:`fit_isotropic` for logs that are smooth already, each with a weight."""
        centre, gram = _moments(logs, weight)
        power = identity(gram[..., None]).view(-1, 1) / dimension(logs) ** 0.5
        onto_power = power @ power.T
        rest = torch.eye(len(power), dtype=gram.dtype, device=gram.device) - onto_power
        total = gram.diagonal(dim1=1, dim2=2).sum(1).view(-1, 1, 1)
        axes = _principal_axes(rest @ gram @ rest + (1 + 2 * total) * onto_power)
        return cls(axes.to(logs.dtype), looks.rsqrt()[:, None].expand_as(centre), centre)

    @classmethod
    def fixed(cls, planes: Tensor, noise: Tensor) -> "LogChannels":
        """The log-determinant first, then axes that depend on no data, all with this ``noise`` ``(B,)``."""
        power = identity(planes).view(-1) / dimension(planes) ** 0.5
        eye = torch.eye(len(power), dtype=planes.dtype, device=planes.device)
        # The reflection that takes the first axis to the power's.
        normal = eye[0] - power
        axes = eye - 2 * normal[:, None] * normal / normal.square().sum().clamp(min=1e-6)
        noise = noise[:, None].expand(-1, len(power))
        return cls(axes.expand(len(noise), -1, -1), noise, torch.zeros_like(noise))

    def to_channels(self, logs: Tensor) -> Tensor:
        """The inverse of the paper's Omega."""
        return _mix(self.axes.mT / self.noise[..., None], logs - self.centre[..., None, None])

    def to_logs(self, channels: Tensor) -> Tensor:
        """The paper's Omega."""
        return _mix(self.axes * self.noise[:, None], channels) + self.centre[..., None, None]

    def metric(self) -> Tensor:
        """The matrices ``(B, D*D, D*D)`` that give two logs the squared distance of their channels."""
        with torch.autocast(self.axes.device.type, enabled=False):
            return (self.axes / self.noise[:, None].square()) @ self.axes.mT


def _mix(matrix: Tensor, planes: Tensor) -> Tensor:
    if planes.shape[1] == 1:
        return planes * matrix[..., None]
    with torch.autocast(planes.device.type, enabled=False):
        return (matrix @ planes.flatten(2)).view(planes.shape)


def _moments(logs: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Eqs. 7 and 8. In double precision, or rounding would turn the axes of nearly equal variance."""
    samples, weight = logs.flatten(2).double(), weight.flatten(2).double()
    weight = weight / weight.sum(2, keepdim=True).clamp(min=1e-9)
    centre = samples @ weight.mT
    spread = (samples - centre) * weight.sqrt()
    return centre[..., 0].to(logs.dtype), spread @ spread.mT


def _principal_axes(gram: Tensor) -> Tensor:
    """Eigenvectors by falling variance, with signs that depend on the data and not on the back end."""
    rank = torch.arange(1, gram.shape[-1] + 1, dtype=gram.dtype, device=gram.device)
    # A slight ramp settles ties, such as those of a constant image.
    axes = eigh(gram - 1e-7 * torch.diag(rank))[1].flip(-1)
    return axes * torch.where(rank.rsqrt() @ axes < 0, -1, 1)[:, None]


def _blocks(planes: Tensor) -> Tensor:
    height, width = planes.shape[2] // 2, planes.shape[3] // 2
    return planes[..., : 2 * height, : 2 * width].unflatten(3, (width, 2)).unflatten(2, (height, 2))


def _diagonal_details(planes: Tensor) -> Tensor:
    """The finest diagonal Haar band, which holds the noise at full strength and little of the scene."""
    return _blocks(planes).diff(dim=3).diff(dim=5)[:, :, :, 0, :, 0] / 2

"""The channels in which MuLoG shows covariances to a denoiser. A denoiser names its ``channel_model``."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

from torch import Tensor
from torch.nn import functional

from sartorch.linalg.functions import map_planes
from sartorch.speckle.conditioning import condition
from sartorch.speckle.estimation.correlation import estimate_correlation
from sartorch.speckle.initialisation import blended_estimate, initial_estimate
from sartorch.speckle.log_channels import LogChannels
from sartorch.speckle.smoothing import block_means


@runtime_checkable
class ChannelModel(Protocol):
    """What MuLoG leaves to the denoiser's taste.

    Planes are ``(B, D*D, H, W)``, the mask is ``(B, 1, H, W)``, and ``looks`` and ``beta`` are ``(B,)``.
    """

    #: Whether the result is the last denoised image, and not the last data step's.
    ends_with_denoiser: bool
    #: The default of MuLoG's ``keep_power``.
    keeps_power: bool
    #: Whether MuLoG looks for a thermal floor and for looks that vary.
    models_noise: bool

    def first_logs(self, planes: Tensor, mask: Tensor, looks: Tensor) -> Tensor:
        """The logarithm of the first guess. Here ``looks`` is ``(B, 1, H, W)`` or ``(B, 1, 1, 1)``."""

    def fit(
        self, planes: Tensor, mask: Tensor, looks: Tensor, known: Mapping[str, Tensor]
    ) -> dict[str, Tensor]:
        """The fields of a ``LogChannels``, and ``correlation`` if the denoiser wants it and it is unknown.

        ``set_for`` may name the looks that :meth:`weight` is to get in place of the scene's.
        """

    def metric(self, transform: LogChannels, beta: Tensor, looks: Tensor) -> Tensor:
        """Beta as it weighs a distance between logarithms: ``(B,)``, or ``(B, D*D, D*D)``."""

    def weight(self, looks: Tensor, local: Tensor) -> Tensor:
        """The data term's weight at pixels with ``local`` looks. Both broadcast against the mask."""


class PrincipalChannels:
    """The paper's: principal components, each scaled to unit noise. They suit any Gaussian denoiser."""

    ends_with_denoiser = keeps_power = False
    models_noise = True

    def first_logs(self, planes: Tensor, mask: Tensor, looks: Tensor) -> Tensor:
        return map_planes("log", initial_estimate(planes, mask, looks))

    def fit(
        self, planes: Tensor, mask: Tensor, looks: Tensor, known: Mapping[str, Tensor]
    ) -> dict[str, Tensor]:
        transform = LogChannels.fit(self.first_logs(planes, mask, looks), mask, looks)
        if "unevenness" not in known:
            return transform._asdict()
        # The denoiser is set for the noisiest part, and the data term gives the others their detail back.
        fewest = looks / known["unevenness"]
        gain = (fewest.polygamma(1) / looks.polygamma(1)).sqrt()
        return transform._replace(noise=transform.noise * gain[:, None])._asdict() | {"set_for": fewest}

    def metric(self, transform: LogChannels, beta: Tensor, looks: Tensor) -> Tensor:
        return beta.view(-1, 1, 1) * transform.metric()

    def weight(self, looks: Tensor, local: Tensor) -> Tensor:
        """The dual variable scales the noise by this weight, so the denoiser meets one level everywhere."""
        return local * (looks / local).sqrt()


class IsotropicChannels:
    """The power first, and all channels scaled alike, from a first guess that is free of any basis.

    They suit a network that is trained through MuLoG, and learns the noise of each channel itself.
    """

    ends_with_denoiser = keeps_power = True
    models_noise = False

    def first_logs(self, planes: Tensor, mask: Tensor, looks: Tensor) -> Tensor:
        return map_planes("log", blended_estimate(planes, mask, looks))

    def fit(
        self, planes: Tensor, mask: Tensor, looks: Tensor, known: Mapping[str, Tensor]
    ) -> dict[str, Tensor]:
        correlation = known.get("correlation")
        if correlation is None:
            correlation = estimate_correlation(planes.detach(), mask, looks.detach())
        transform = LogChannels.fit_isotropic(self.first_logs(planes, mask, looks), mask, looks)
        return {**transform._asdict(), "correlation": correlation}

    def metric(self, transform: LogChannels, beta: Tensor, looks: Tensor) -> Tensor:
        return beta * looks

    def weight(self, looks: Tensor, local: Tensor) -> Tensor:
        """As if each pixel had the beta and the scale of its own looks."""
        return (looks + 2) * local / (local + 2)


class InformedChannels(IsotropicChannels):
    """Isotropic channels under the whole noise model, with axes from 4x4 means, which cost little."""

    models_noise = True

    def fit(
        self, planes: Tensor, mask: Tensor, looks: Tensor, known: Mapping[str, Tensor]
    ) -> dict[str, Tensor]:
        if planes.shape[1] == 1:
            return LogChannels.fixed(planes, looks.rsqrt())._asdict()
        padding = (0, -planes.shape[3] % 4, 0, -planes.shape[2] % 4)
        valid = mask.to(planes.dtype)
        weight, sums = (block_means(functional.pad(x, padding), 4) for x in (valid, planes * (valid + 1e-6)))
        logs = map_planes("log", condition(sums / (weight + 1e-6), 1e3))
        return LogChannels.fit_to_means(logs, weight, looks)._asdict()

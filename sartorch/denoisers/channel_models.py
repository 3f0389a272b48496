"""The channels in which MuLoG shows covariances to a denoiser. A denoiser names its ``channel_model``."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

from torch import Tensor

from sartorch.linalg.functions import map_planes
from sartorch.speckle.estimation.correlation import estimate_correlation
from sartorch.speckle.initialisation import blended_estimate, initial_estimate
from sartorch.speckle.log_channels import LogChannels


@runtime_checkable
class ChannelModel(Protocol):
    """What MuLoG leaves to the denoiser's taste.

    Planes are ``(B, D*D, H, W)``, the mask is ``(B, 1, H, W)``, and ``looks`` and ``beta`` are ``(B,)``.
    """

    #: Whether the result is the last denoised image, and not the last data step's.
    ends_with_denoiser: bool
    #: The default of MuLoG's ``keep_power``.
    keeps_power: bool

    def first_logs(self, planes: Tensor, mask: Tensor, looks: Tensor) -> Tensor:
        """The logarithm of the first guess."""

    def fit(
        self, planes: Tensor, mask: Tensor, looks: Tensor, known: Mapping[str, Tensor]
    ) -> dict[str, Tensor]:
        """The fields of a ``LogChannels``, and ``correlation`` if the denoiser wants it and it is unknown."""

    def metric(self, transform: LogChannels, beta: Tensor, looks: Tensor) -> Tensor:
        """Beta as it weighs a distance between logarithms: ``(B,)``, or ``(B, D*D, D*D)``."""


class PrincipalChannels:
    """The paper's: principal components, each scaled to unit noise. They suit any Gaussian denoiser."""

    ends_with_denoiser = keeps_power = False

    def first_logs(self, planes: Tensor, mask: Tensor, looks: Tensor) -> Tensor:
        return map_planes("log", initial_estimate(planes, mask, looks))

    def fit(
        self, planes: Tensor, mask: Tensor, looks: Tensor, known: Mapping[str, Tensor]
    ) -> dict[str, Tensor]:
        return LogChannels.fit(self.first_logs(planes, mask, looks), mask, looks)._asdict()

    def metric(self, transform: LogChannels, beta: Tensor, looks: Tensor) -> Tensor:
        return beta.view(-1, 1, 1) * transform.metric()


class IsotropicChannels:
    """The power first, and all channels scaled alike, from a first guess that is free of any basis.

    They suit a network that is trained through MuLoG, and learns the noise of each channel itself.
    """

    ends_with_denoiser = keeps_power = True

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

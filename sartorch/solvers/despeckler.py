"""What every despeckler shares: checks, scale, looks, nodata and the repair of bad pixels."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor, nn

from sartorch.speckle.conditioning import FILL_RADIUS, condition, repair, typical_power
from sartorch.speckle.estimation.looks import estimate_looks
from sartorch.speckle.fields import as_looks, as_planes, check_linear_power, from_planes

# A result above this condition number could round to an indefinite matrix in single precision.
_RESULT_CONDITION_NUMBER = 1e5


@dataclass(frozen=True)
class Calibration:
    """What is fitted once per scene, so that all its tiles are treated alike.

    Every tensor has one row per image. ``scale`` is the typical power, and ``fitted`` holds whatever a
    particular solver adds.
    """

    looks: Tensor
    scale: Tensor
    fitted: dict[str, Tensor] = field(default_factory=dict)

    def beside(self, planes: Tensor) -> "Calibration":
        """A copy for this batch, on its device and in its precision. One row serves any batch."""
        if len(self.looks) not in (1, len(planes)):
            raise ValueError(f"the calibration is for {len(self.looks)} images, not {len(planes)}")

        def move(tensor: Tensor) -> Tensor:
            return tensor.to(planes).expand(len(planes), *tensor.shape[1:])

        fitted = {name: move(tensor) for name, tensor in self.fitted.items()}
        return Calibration(move(self.looks), move(self.scale), fitted)


class Despeckler(nn.Module):
    """Base of the despecklers. A subclass writes :meth:`restore`, and :meth:`fit` if it fits anything.

    Tiles give the result of the whole scene if they share a calibration, overlap by ``halo`` pixels and
    start at multiples of ``alignment``.
    """

    halo: int = FILL_RADIUS
    alignment: int = 1
    uses_looks: bool = True

    def forward(
        self, data: Tensor, looks: float | Tensor | None = None, calibration: Calibration | None = None
    ) -> Tensor:
        """Despeckle intensities ``(..., H, W)`` or covariances ``(..., H, W, D, D)``. NaN is nodata.

        ``looks`` is a number, one per image, or None to estimate it. A ``calibration`` brings its own.
        """
        planes, mask, calibration = self.prepare(data, looks, calibration)
        return self.finish(self.restore(planes, mask, calibration), mask, calibration, data)

    def calibrate(self, sample: Tensor, looks: float | Tensor | None = None) -> Calibration:
        """Fit the scene-wide quantities on a scene, or on a mosaic of its windows parted by NaN."""
        return self.prepare(sample, looks, None)[2]

    def prepare(
        self,
        data: Tensor,
        looks: float | Tensor | None,
        calibration: Calibration | None,
        known: dict[str, Tensor] | None = None,
    ) -> tuple[Tensor, Tensor, Calibration]:
        """The arguments of :meth:`restore` for this data. :meth:`fit` finds ``known`` in ``fitted``."""
        planes, mask = as_planes(data)
        if calibration is not None:
            calibration = calibration.beside(planes)
            return repair(planes / calibration.scale.view(-1, 1, 1, 1), mask), mask, calibration
        check_linear_power(planes)
        scale = typical_power(planes, mask)
        planes = planes / scale.view(-1, 1, 1, 1)
        looks = estimate_looks(planes.detach(), mask) if looks is None else as_looks(looks, planes)
        planes = repair(planes, mask)
        calibration = Calibration(looks.to(planes.dtype), scale, known or {})
        return planes, mask, replace(calibration, fitted=self.fit(planes, mask, calibration))

    def finish(self, planes: Tensor, mask: Tensor, calibration: Calibration, data: Tensor) -> Tensor:
        """The result of :meth:`restore` in the units and shape of ``data``, with NaN at its nodata."""
        planes = condition(planes, _RESULT_CONDITION_NUMBER) * calibration.scale.view(-1, 1, 1, 1)
        return from_planes(torch.where(mask, planes, torch.nan), data)

    def fit(self, planes: Tensor, mask: Tensor, calibration: Calibration) -> dict[str, Tensor]:
        """Scene-wide quantities for ``calibration.fitted``, each with one row per image."""
        return {}

    def restore(self, planes: Tensor, mask: Tensor, calibration: Calibration) -> Tensor:
        """Despeckle positive definite planes ``(B, D*D, H, W)`` of typical power 1.

        Pixels that are false in ``mask`` ``(B, 1, H, W)`` hold finite stand-ins, and must get no weight.
        """
        raise NotImplementedError

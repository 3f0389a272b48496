"""What is fitted once per scene, and the noise model's part in it."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from sartorch.kernels.tracing import known_true
from sartorch.linalg.packing import dimension
from sartorch.speckle.estimation import local


@dataclass(frozen=True)
class Calibration:
    """What is fitted once per scene, so that all its tiles are treated alike.

    Every tensor has one row per image. ``scale`` is the typical power, and ``fitted`` holds the rest of the
    noise model and whatever a particular solver adds. ``maps`` ``(B, C, H, W)`` belong to the pixels in hand:
    ``looks`` where they vary, and ``floor`` where there is one, in units of the scale.
    """

    looks: Tensor
    scale: Tensor
    fitted: dict[str, Tensor] = field(default_factory=dict)
    maps: dict[str, Tensor] = field(default_factory=dict)

    @property
    def noise(self) -> Tensor:
        """The thermal floor ``(B,)`` that was subtracted, in the data's units."""
        return self.scale * self.fitted.get("floor", 0)

    def local_looks(self) -> Tensor:
        """The looks as ``(B, 1, H, W)``, or as ``(B, 1, 1, 1)`` where they do not vary."""
        return self.maps.get("looks", self.looks.view(-1, 1, 1, 1))

    def beside(self, planes: Tensor) -> "Calibration":
        """A copy for this batch, on its device and in its precision. One row serves any batch."""
        if len(self.looks) not in (1, len(planes)):
            raise ValueError(f"the calibration is for {len(self.looks)} images, not {len(planes)}")

        def move(tensor: Tensor) -> Tensor:
            return tensor.to(planes).expand(len(planes), *tensor.shape[1:])

        fitted = {name: move(tensor) for name, tensor in self.fitted.items()}
        return Calibration(move(self.looks), move(self.scale), fitted)


def with_local_looks(calibration: Calibration, planes: Tensor, mask: Tensor) -> Calibration:
    """Add the map of looks of repaired planes, and if the calibration lacks it the scene's reference."""
    looks, fitted, size = calibration.looks.detach(), calibration.fitted, dimension(planes)
    with torch.autocast(planes.device.type, enabled=False):
        cells = local.measure_cells(planes.detach()[:, :size], mask)
        is_new = "reference" not in fitted
        reference = (
            local.fit_reference(cells, looks, fitted["correlation"]) if is_new else fitted["reference"]
        )
        by_cell = local.looks_by_cell(cells, reference, looks, fitted["correlation"], size)
    if is_new:
        fitted = {**fitted, "reference": reference, "unevenness": local.unevenness(by_cell, looks)}
    maps = dict(calibration.maps)
    if not known_true(by_cell == looks.view(-1, 1, 1, 1)):
        maps["looks"] = local.to_pixels(by_cell, mask.shape[2:])
    return replace(calibration, fitted=fitted, maps=maps)

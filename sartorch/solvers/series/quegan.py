"""Quegan and Yu's multitemporal filter, which SNAP and Earth Engine offer."""

from typing import Any

import torch
from torch import Tensor, nn

from sartorch import checks
from sartorch.linalg.congruence import congruence
from sartorch.linalg.functions import map_planes
from sartorch.solvers.calibration import Calibration
from sartorch.solvers.series.stack import Stack
from sartorch.speckle.conditioning import (
    FILL_RADIUS,
    RESULT_CONDITION_NUMBER,
    condition,
    repair,
    typical_power,
)
from sartorch.speckle.fields import check_linear_power
from sartorch.speckle.smoothing import box_sum


class Quegan(nn.Module):
    """``J_t = <I_t> * mean over s of I_s / <I_s>``, where ``<>`` is the mean in a square of side ``window``.

    Matrices are whitened by their local mean instead of divided. It has no noise model, so it ignores
    ``looks`` and ``noise``. It is called as :class:`SeriesDespeckler` is.

    >>> dates = Quegan()(torch.rand(4, 32, 32))
    """

    alignment = 1
    uses_looks = False

    def __init__(self, window: int = 7) -> None:
        super().__init__()
        self.window = checks.whole("window", window, odd=True)
        self.halo = FILL_RADIUS + window // 2

    def calibrate(self, sample: Tensor, looks: Any = None, noise: Any = None) -> Calibration:
        stack, scales = Stack(sample), []
        for run in stack.runs():
            planes, mask = stack.planes(run, may_wait=True)
            check_linear_power(planes)
            scales.append(typical_power(planes, mask))
        scale = torch.cat(scales)
        return Calibration(torch.ones_like(scale), scale)

    def forward(
        self,
        stack: Tensor,
        looks: Any = None,
        calibration: Calibration | None = None,
        *,
        noise: Any = None,
        return_mean: bool = False,
    ) -> Any:
        series = Stack(stack)
        scales = series.by_date((calibration or self.calibrate(stack)).scale.view(-1, 1, 1, 1))
        locals_, texture, count = [], torch.zeros(()), torch.zeros(())
        for run in series.runs():
            planes, mask = series.planes(run)
            scale = scales[run].flatten(0, 1).to(planes)
            planes, valid = repair(planes / scale, mask), mask.to(planes.dtype)
            local = box_sum(planes * valid, self.window) / box_sum(valid, self.window).clamp(min=1)
            local = condition(torch.where(mask, local, planes))
            white = congruence(map_planes("exp", -map_planes("log", local) / 2), planes)
            texture = texture + series.by_date(white * valid).sum(0)
            count = count + series.by_date(valid).sum(0)
            locals_.append((map_planes("sqrt", local), mask, scale))
        texture, dates, total = texture / count.clamp(min=1), [], torch.zeros(())
        for root, mask, scale in locals_:
            planes = congruence(series.by_date(root), texture).flatten(0, 1)
            planes = condition(torch.where(mask, planes, root), RESULT_CONDITION_NUMBER) * scale
            dates.append(series.restored(planes, mask))
            total = total + series.by_date(planes * mask).sum(0)
        mean = series.restored(total / count.clamp(min=1), count > 0)[0]
        return (torch.cat(dates), mean) if return_mean else torch.cat(dates)

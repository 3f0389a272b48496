"""Training an informed SpeckleNet: on the noise model's maps, with guides, and for its own uncertainty."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from sartorch import denoisers
from sartorch.kernels.tracing import known_true
from sartorch.linalg import dimension, map_planes, trace
from sartorch.linalg.congruence import congruence
from sartorch.solvers.calibration import Calibration
from sartorch.solvers.mulog import MuLoG
from sartorch.speckle.conditioning import RESULT_CONDITION_NUMBER, condition
from sartorch.speckle.log_channels import LogChannels
from sartorch.speckle.thermal import remove_floor

from . import losses
from .data.stream import Group
from .modules import Optimiser, Training

# The uncertainty is the 90th percentile of the error's size, over that of a unit normal.
_COVERAGE, _NORMAL_QUANTILE = 0.9, 1.645
# Errors far below the floor are of no use to anyone.
_FLOOR_SHARE = 0.25


class Outcome(NamedTuple):
    """The logarithm of an early iterate and of the last, and the last's deviation."""

    early: Tensor
    logs: Tensor
    deviation: Tensor


class InformedTraining(Training):
    """Trains on the logarithm of each image's Wishart divergence, with the groups of ``ProductScenes``.

    Args:
        start: a network to begin from. Inputs and outputs that it lacks begin at zero.
        teacher: a network whose results stand in for the truth, which takes most noise out of the gradient.
        power: the weight of the squared error of the mean power; the divergence alone dims bright targets.
        early: the weight of the iterate halfway.
        uncertainty: the weight of the quantile loss of the deviation.
    """

    def __init__(
        self,
        solver: MuLoG,
        optimiser: Optimiser,
        start: str | None = None,
        teacher: str | None = None,
        power: float = 3.0,
        early: float = 0.01,
        uncertainty: float = 0.15,
        warm_up: int = 100,
        decay: float = 0.9,
    ) -> None:
        super().__init__(optimiser, warm_up, decay)
        if not (isinstance(solver, MuLoG) and solver.gives_uncertainty):
            raise ValueError(
                "this experiment trains MuLoG with denoiser=speckle_net and denoiser.informed=true"
            )
        self.solver, self.power, self.early, self.uncertainty = solver, power, early, uncertainty
        if start is not None:
            _extend(denoisers.resolve(start), self.product())
        # In a list, so that it is neither trained nor saved.
        self.teachers = [] if teacher is None else [MuLoG(teacher).requires_grad_(False)]

    def product(self) -> Any:
        return self.solver.denoiser

    def weight(self, group: Group) -> float:
        """Larger images and matrices hold more evidence, and cost more to run."""
        return group["mask"][0].numel() * dimension(group["noisy"]) ** 1.5

    def losses(self, group: Group) -> Tensor:
        loss, estimate = self._losses(group, None)
        if "date_noisy" not in group:
            return loss
        dates = {name.removeprefix("date_"): x for name, x in group.items() if name.startswith("date_")}
        return torch.cat([loss, self._losses(dates, condition(estimate[: len(dates["noisy"])]))[0]])

    def _losses(self, group: Group, guide: Tensor | None) -> tuple[Tensor, Tensor]:
        """The loss of each image, and its estimate. With a guide the solver works on whitened matrices."""
        mask, floor, size = group["mask"], group["floor"], dimension(group["noisy"])
        planes, truth = group["noisy"], group["truth"]
        # The offset keeps nearly flat images from taking over.
        offset = (0.03 if guide is None else 0.015) * size * group["looks"].rsqrt()
        if guide is not None:
            with torch.autocast(planes.device.type, enabled=False):
                inverse_root = map_planes("exp", -map_planes("log", guide) / 2)
                planes, truth = condition(congruence(inverse_root, planes)), congruence(inverse_root, truth)
            floor = floor * size / trace(guide)

        def span(whitened: Tensor) -> Tensor:
            return trace(whitened) if guide is None else (whitened * guide).sum(1, keepdim=True)

        def divergence(logs: Tensor, target: Tensor) -> Tensor:
            if size > 1:
                return losses.wishart_divergence(logs, target, mask)
            found, wanted = (
                remove_floor(x.clamp(-30, 30).exp(), floor) + _FLOOR_SHARE * floor for x in (logs, target)
            )
            return losses.masked_mean((found / wanted + wanted / found - 2) * group["emphasis"], mask)

        outcome, target = (
            _solve(self.solver, planes, floor, group, guide),
            map_planes("log", condition(truth, RESULT_CONDITION_NUMBER)),
        )
        for teacher in self.teachers if self.training else []:
            with torch.no_grad(), torch.autocast(planes.device.type, enabled=False):
                taught = _solve(teacher.to(planes.device), planes, floor, group, guide).logs
                offset, target = offset + divergence(taught, target), taught
        loss, estimate = (divergence(outcome.logs, target) + offset).log(), map_planes("exp", outcome.logs)
        if self.training:
            drift = (losses.masked_mean(span(estimate), mask) / losses.masked_mean(span(planes), mask)).log()
            error = (span(estimate.detach()) / span(truth)).log().abs() + 1e-4
            miss = error.log() - math.log(_NORMAL_QUANTILE) - outcome.deviation.log()
            loss = (
                loss
                + 2 * self.power * functional.huber_loss(drift, 0 * drift, "none", delta=0.05)
                + self.early * (divergence(outcome.early, target) + offset).log()
                + self.uncertainty * losses.masked_mean(miss * (_COVERAGE - (miss < 0).to(miss.dtype)), mask)
            )
        return loss, estimate.detach()


def _solve(solver: MuLoG, planes: Tensor, floor: Tensor, group: Group, guide: Tensor | None) -> Outcome:
    mask, looks = group["mask"], group["looks"]
    fitted, maps = {name: group[name] for name in ("correlation", "estimated")}, {}
    if not known_true(group["uneven"] == 1):
        maps["looks"] = (group["uneven"] * looks.view(-1, 1, 1, 1)).clamp(min=0.7)
    if not known_true(floor == 0):
        maps["floor"] = floor
    if guide is None:
        fitted |= solver.fit(planes, mask, Calibration(looks, looks, fitted))
    else:
        fitted |= LogChannels.fixed(planes, looks.rsqrt())._asdict()
        maps |= {"guide": map_planes("log", guide), "guide_gain": group["gain"]}
    problem, state = solver.begin(planes, mask, Calibration(looks, torch.ones_like(looks), fitted, maps))
    steps = list(solver.advance(problem, state))
    # Nodata is free to drift, and must not overflow.
    early, logs = (solver.to_logs(steps[k].variable, problem) * mask for k in (len(steps) // 2 - 1, -1))
    denoiser: Any = solver.denoiser
    return Outcome(early, logs, denoiser.deviation(steps[-1].state.memory, problem.context))


def _extend(source: Any, target: nn.Module) -> None:
    """Give the target the source's weights, so that it begins as the source's first stages."""
    known = source.state_dict() if isinstance(source, nn.Module) else {}
    if "log_beta" in known:
        known["log_beta"] = known["log_beta"][: len(target.get_parameter("log_beta"))]
    with torch.no_grad():
        for name, weights in target.named_parameters():
            if name not in known or any(a > b for a, b in zip(known[name].shape, weights.shape, strict=True)):
                raise ValueError(f"the network to start from has no {name} that fits this one's")
            weights.zero_()[tuple(slice(length) for length in known[name].shape)] = known[name]

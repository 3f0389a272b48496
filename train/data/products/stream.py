"""Batches of scenes of every kind, with their noise stated as imperfectly as it is in use."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sartorch.speckle.conditioning import repair, typical_power
from sartorch.speckle.estimation.patches import sample_blocks
from sartorch.speckle.estimation.spatial_fit import fit_speckle

from ..patterns import load_photos
from ..speckling import draw_mask
from ..stream import Batch, BatchStream, Group
from ..truths import TruthMaker
from . import scenes
from .dice import Dice
from .real import RealSeries, RealTextures
from .scenes import Scene

_KINDS = {
    "intensity": {
        "plain": 45,
        "flat": 9,
        "single_look": 10,
        "detected": 18,
        "uneven": 4,
        "floored": 10,
        "real": 4,
    },
    "matrix": {"plain": 88, "single_look": 5, "detected": 5, "uneven": 2},
}


class ProductScenes(BatchStream):
    """Groups of planes ``(B, D*D, H, W)`` of typical power 1, for ``train.informed.InformedTraining``.

    Args:
        batches: the kinds of batch, taken in turn. Each lists its groups as [D, images, side, series]. The
            first ``series`` images are means over dates, and bring one date each under keys ``date_*``.
        photos: a folder of PNG or JPEG images to build scenes from, beside the procedural ones.
        series: a glob of real series; see ``RealSeries``, which also explains ``runs``.
        textures: globs of single-look scenes.
    """

    def __init__(
        self,
        batches: Sequence[Sequence[Sequence[int]]] = (((1, 8, 64, 2),),),
        photos: str | None = None,
        series: str | None = None,
        runs: Sequence[int] = (0, 6, 12, 20),
        textures: Sequence[str] = (),
        seed: int = 0,
        steps_per_epoch: int = 100,
        validation_batches: int = 8,
        workers: int | None = None,
    ) -> None:
        super().__init__(seed, steps_per_epoch, validation_batches, workers)
        self.batches = batches
        self.photos = load_photos(photos) if photos else None
        self.series = RealSeries(series, list(runs)) if series else None
        self.textures = RealTextures(list(textures)) if textures else None

    def draw(self, generator: torch.Generator, index: int) -> Batch:
        batch = []
        for size, count, side, series in self.batches[index % len(self.batches)]:
            dice = Dice(side, generator)
            drawn = [
                self._series(size, dice) if k < series else self._scene(size, dice) for k in range(count)
            ]
            batch.append(_collate(drawn, dice))
        return batch

    def _truth(self, size: int, dice: Dice) -> Tensor:
        if size == 1 and self.textures and dice.chance(0.1):
            return self.textures.draw(dice)
        return TruthMaker(dice.side, dice.generator, self.photos)(size)

    def _scene(self, size: int, dice: Dice) -> Scene:
        shares = _KINDS["intensity" if size == 1 else "matrix"]
        kind = list(shares)[
            torch.multinomial(torch.tensor([*shares.values()]).float(), 1, generator=dice.generator)
        ]
        if kind == "real" and self.series:
            return scenes.real_date(self.series, dice)
        if kind == "flat":
            return scenes.flat(dice)
        return getattr(scenes, "detected" if kind == "real" else kind)(self._truth(size, dice), dice)

    def _series(self, size: int, dice: Dice) -> Scene:
        if size == 1 and self.series and dice.chance(0.08):
            return scenes.real_series(self.series, dice)
        return scenes.series(self._truth(size, dice), dice, lambda: self._truth(size, dice))


def _collate(drawn: list[Scene], dice: Dice) -> Group:
    everywhere = torch.ones(dice.side, dice.side, dtype=torch.bool)
    mask = torch.stack(
        [draw_mask(dice.side, dice.generator) if dice.chance(0.1) else everywhere for _ in drawn]
    )
    mask = mask[:, None]
    scale = typical_power(torch.cat([scene.noisy for scene in drawn]), mask).view(-1, 1, 1, 1)
    group = _stack(drawn, mask, scale)
    measured = None
    if group["noisy"].shape[1] == 1:
        measured = fit_speckle(*sample_blocks(group["noisy"], mask, 16))
    for k, scene in enumerate(drawn):
        _misstate(group, k, scene, measured, dice)
    dates = [scene.date for scene in drawn if scene.date]
    if dates:
        count = len(dates)
        of_dates = _stack(dates, mask[:count], scale[:count])
        of_dates["looks"] = (of_dates["looks"] * (0.1 * dice.normal(count)).exp()).clamp(min=1)
        of_dates["correlation"], of_dates["estimated"] = (
            group["correlation"][:count],
            group["estimated"][:count],
        )
        gain = torch.cat([scene.gain for scene in drawn if scene.gain is not None])
        of_dates["gain"] = gain ** (1 + 0.1 * dice.normal(count, 1, 1, 1))
        group |= {f"date_{key}": value for key, value in of_dates.items()}
    return group


def _stack(drawn: list[Scene], mask: Tensor, scale: Tensor) -> Group:
    even = torch.ones_like(mask[:1], dtype=torch.float32)
    return {
        "truth": torch.cat([scene.truth for scene in drawn]) / scale,
        "noisy": repair(torch.cat([scene.noisy for scene in drawn]) / scale, mask),
        "mask": mask,
        "looks": torch.tensor([float(scene.looks) for scene in drawn]),
        "uneven": torch.cat([even if scene.uneven is None else scene.uneven for scene in drawn]),
        "emphasis": torch.cat([even if scene.emphasis is None else scene.emphasis for scene in drawn]),
        "correlation": torch.stack([scene.correlation for scene in drawn]),
        "floor": torch.tensor([float(scene.floor) for scene in drawn]).view(-1, 1, 1, 1) / scale,
        "estimated": torch.zeros(len(drawn)),
    }


def _misstate(group: Group, k: int, scene: Scene, measured: tuple[Tensor, Tensor] | None, dice: Dice) -> None:
    """Give image ``k`` the errors of an estimator, or of a user, who is now and then twice off."""
    looks, is_white = scene.looks, not scene.correlation.any()
    error = 0.025 * dice.normal() + 0.015 * dice.normal(2)
    correlation = scene.correlation + error * (not is_white or dice.chance(0.4))
    estimated = scene.blind or dice.chance(0.35 if is_white else 0.65)
    if not estimated:
        looks *= dice.factor(0.5 if dice.chance(0.04 if is_white else 0.1) else 0.02)
    elif measured is None or scene.date:
        looks *= dice.factor(0.25 if scene.date else 0.08)
    else:
        # A whole scene has flatter ground to offer than this crop, so its estimate errs less.
        share = 1 if scene.blind else dice.uniform(0.2, 1)
        looks *= min(max(float(measured[0][k]) / looks, 0.35), 1.6) ** share * dice.factor(0.08)
    if measured is not None and not scene.date and (scene.blind or dice.chance(0.6)):
        correlation = correlation.lerp(
            measured[1][k].float(), 1 if scene.blind else dice.uniform() ** (1 + is_white)
        )
    if estimated and scene.uneven is None and dice.chance(0.08):
        group["uneven"][k] = (0.2 * dice.field(2.0, 6.0)).exp()
    group["looks"][k], group["estimated"][k] = max(looks, 1), float(estimated)
    group["correlation"][k] = correlation.clamp(0, 0.9)

"""What real ground adds to a procedural truth ``(1, D*D, side, side)``, and how it changes between dates."""

from collections.abc import Callable

import torch
from torch import Tensor

from sartorch.linalg import dimension, identity, map_planes, trace
from sartorch.speckle.smoothing import gaussian_blur

from .dice import Dice


def add_fine_texture(truth: Tensor, dice: Dice) -> Tensor:
    """Relief, and a grain of a pixel or two that lasts for years and so is not speckle."""
    grain = dice.field(dice.uniform(0, 0.9), dice.uniform(0, 0.6))
    grain = grain + dice.uniform(0, 0.25) * (grain.square() - 1)
    cover = dice.by_parcel(1)[0] if dice.chance(0.4) else dice.field(2.0)
    logs = grain * dice.log_uniform(0.1, 0.5) * (dice.uniform(0, 0.7) * cover).exp().clamp(max=2)
    if dice.chance(0.4):
        ridges = dice.field(dice.uniform(1.4, 2.4), 0.7).abs()
        slopes = ridges - ridges.roll(1, int(dice.chance(0.5)))
        logs = logs + slopes / slopes.std() * dice.uniform(0.1, 0.6)
    return truth * logs.clamp(-3, 4).exp()


def add_water(truth: Tensor, dice: Dice) -> Tensor:
    """A nearly flat region, mostly far darker than the land."""
    level = trace(truth).log().mean().exp() / dimension(truth) * dice.log_uniform(0.01, 0.7)
    water = level * (dice.uniform(0, 0.5) ** 2 * dice.field(dice.uniform(1.5, 3))).exp() * identity(truth)
    cover = (dice.region() if dice.chance(0.8) else dice.half()).float()[None, None]
    return truth.lerp(water[None], gaussian_blur(cover, dice.uniform(0.2, 0.7)).clamp(0, 1))


def change(ground: Tensor, dice: Dice, other: Callable[[], Tensor]) -> Tensor:
    """The same ground on another date: wetter, harvested, flooded, built on, or with ships."""
    size = dimension(ground)
    logs = torch.full((dice.side, dice.side), 0.2 * float(dice.normal()))
    if dice.chance(0.6):
        logs = logs + dice.uniform(0, 0.6) ** 2 * dice.field(dice.uniform(1, 3))
    if dice.chance(0.15):
        logs = logs + dice.uniform(-0.4, 0.25) * (trace(ground).log() - trace(ground).log().mean())[0, 0]
    date = ground * logs.exp()
    if dice.chance(0.55):
        chosen, gain, turn = dice.by_parcel(3)
        if dice.chance(0.3):
            chosen, gain = 9 * dice.region() - 5.0, dice.normal() + 0 * gain
        chosen = chosen > dice.uniform(-0.5, 1.5)
        date = date * (chosen * gain * dice.uniform(0.2, 1.3)).exp()
        if size > 1 and dice.chance(0.7):
            direction = dice.normal(size**2, 1, 1) * dice.uniform(0.1, 1) / size**0.5
            date = map_planes("exp", map_planes("log", date) + direction * turn.clamp(-2, 2) * chosen)
    if dice.chance(0.22):
        date = add_water(date, dice)
    if dice.chance(0.15):
        rebuilt = other()
        rebuilt = rebuilt * (trace(date).log().mean() - trace(rebuilt).log().mean()).exp() * dice.factor(0.6)
        date = torch.where(dice.region() | dice.chance(0.2), rebuilt, date)
    return _add_ships(date, dice) if dice.chance(0.35) else date


def _add_ships(truth: Tensor, dice: Dice) -> Tensor:
    hulls = dice.points(round(dice.log_uniform(2, 12))) * (3.3 + dice.normal(dice.side, dice.side)).exp()
    for axis in (0, 1):
        for _ in range(int(dice.log_uniform(1, 6)) - 1):
            hulls = hulls.maximum(hulls.roll(1, axis))
    level = gaussian_blur(trace(truth).log(), 2.0).exp() / dimension(truth)
    return truth + hulls * level * identity(truth)

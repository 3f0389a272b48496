"""One training image with what its user, or an estimator, would say of its noise."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sartorch.linalg import dimension, identity, trace
from sartorch.speckle.smoothing import gaussian_blur
from sartorch.speckle.thermal import add_floor

from ..speckling import draw_looks
from .dice import Dice
from .ground import add_fine_texture, add_water, change
from .real import RealSeries, at_level_of
from .sensor import Sensor


@dataclass
class Scene:
    """Planes ``(1, D*D, side, side)`` with the stated ``floor`` added back, and their true statistics.

    ``uneven`` is the stated map of the looks over ``looks``. ``blind`` leaves looks and correlation to the
    estimator. A mean over dates has one of them as its ``date``, with ``gain`` times fewer looks.
    ``emphasis`` weighs the pixels in the loss.
    """

    truth: Tensor
    noisy: Tensor
    looks: float
    correlation: Tensor
    floor: float = 0.0
    uneven: Tensor | None = None
    blind: bool = False
    date: "Scene | None" = None
    gain: Tensor | None = None
    emphasis: Tensor | None = None


def plain(truth: Tensor, dice: Dice) -> Scene:
    """Speckle as papers simulate it."""
    looks, sensor = draw_looks(dice.generator, 1, 60), Sensor(dice, dice.chance(0.27), False)
    if dice.chance(0.08):
        return Scene(*sensor.observe_with_points(truth, looks), looks, sensor.correlation)
    return Scene(truth, sensor.observe(truth, looks), looks, sensor.correlation)


def flat(dice: Dice) -> Scene:
    """Nothing to see but perhaps a few scatterers, under oversampled speckle that looks like something."""
    looks = 1.0 if dice.chance(0.8) else dice.log_uniform(1, 8)
    sensor = Sensor(dice, dice.chance(0.7), False, dice.log_uniform(0.21, 1))
    ground = (dice.uniform(0, 0.4) ** 2 * dice.field(2.5)).exp()[None, None]
    has_points = dice.chance(0.4)
    if has_points:
        truth, noisy = sensor.observe_with_points(ground, looks, faintest=14)
    else:
        truth, noisy = ground, sensor.observe(ground, looks, sensor.lucky_noise() if looks == 1 else None)
    # Too few pixels to count otherwise, but a lost point and a false one are what users see.
    bright = (noisy / ground - 6).clamp(0, 3) / 3
    emphasis = 1 + bright * (20 - 15 * float(sensor.correlation.mean())) * (1 if has_points else 2.5)
    return Scene(truth, noisy, looks, sensor.correlation, emphasis=emphasis)


def single_look(truth: Tensor, dice: Dice) -> Scene:
    sensor, truth = Sensor(dice, True, False), _radar_ground(truth, dice)
    if dice.chance(0.5):
        return Scene(*sensor.observe_with_points(truth, 1), 1, sensor.correlation)
    return Scene(truth, sensor.observe(truth, 1), 1, sensor.correlation)


def detected(truth: Tensor, dice: Dice) -> Scene:
    """A multi-looked product, perhaps on a map grid, and perhaps quantised."""
    looks, sensor, truth = dice.log_uniform(1.5, 12), _processor(dice), _radar_ground(truth, dice)
    if dice.chance(0.2):
        truth, noisy = sensor.observe_with_points(truth, looks)
    else:
        noisy = sensor.observe(truth, looks)
    if dimension(truth) == 1 and dice.chance(0.15):
        step = float(truth.quantile(0.1).sqrt()) / dice.log_uniform(3, 15)
        noisy = ((noisy.sqrt() / step).round().clamp(min=0.5) * step).square()
    return Scene(sensor.resample(truth), sensor.resample(noisy), looks * sensor.gain, sensor.correlation)


def uneven(truth: Tensor, dice: Dice) -> Scene:
    """A mosaic of two numbers of looks, which are known exactly, roughly or not at all."""
    sensor, few = Sensor(dice, dice.chance(0.4), False), dice.log_uniform(1, 8)
    many, side = few * dice.log_uniform(1.3, 8), dice.half() if dice.chance(0.7) else dice.region()
    noisy = torch.where(side, sensor.observe(truth, few), sensor.observe(truth, many))
    looks = (few, many, (few * many) ** 0.5)[int(dice.uniform(0, 3))]
    ratio = torch.where(side, few, many)[None, None] / looks
    return Scene(
        truth, noisy, looks, sensor.correlation, uneven=ratio if dice.chance(0.4) else _rough(ratio, dice)
    )


def floored(truth: Tensor, dice: Dice) -> Scene:
    """An intensity whose thermal noise was subtracted, before or after its looks were summed."""
    truth = _radar_ground(truth, dice, water=0.8)
    floor = float(truth.quantile(dice.uniform(0.03, 0.4))) * dice.log_uniform(0.3, 8)
    looks, kind = dice.log_uniform(2, 10) if dice.chance(0.9) else 1.0, dice.uniform()
    if kind < 0.3:
        return _clipped_before_summing(truth, floor, max(looks, 3), dice)
    sensor = _processor(dice) if dice.chance(0.6) else Sensor(dice, False, False)
    noisy, stated, clip = sensor.observe(truth + floor, looks) - floor, floor * dice.factor(0.25), None
    if kind < 0.55:
        # Resampling hides which pixels were clipped, so the mean of the clipped data is all there is to find.
        count, bound = torch.tensor(looks), looks * floor / (truth + floor)
        above = [torch.special.gammaincc(count + extra, bound) for extra in (1, 0)]
        truth, noisy = (
            ((truth + floor) * above[0] - floor * above[1]).clamp(min=1e-3 * floor),
            noisy.clamp(min=0),
        )
        stated *= dice.log_uniform(0.2, 1)
    truth, noisy, looks = sensor.resample(truth), sensor.resample(noisy), looks * sensor.gain
    if kind > 0.75:
        noisy, clip = noisy.clamp(min=0), torch.zeros(1)
    settings = torch.tensor([stated, looks]).view(2, 1, 1, 1, 1)
    noisy = add_floor(noisy, torch.ones_like(noisy, dtype=torch.bool), settings[0], settings[1], clip)
    return Scene(truth + stated, noisy, looks, sensor.correlation, stated)


def series(ground: Tensor, dice: Dice, other: Callable[[], Tensor]) -> Scene:
    """A mean over dates, with one of the dates. Fewer dates stand for speckle that persists."""
    size, is_product = dimension(ground), dice.chance(0.6 if dimension(ground) == 1 else 0.25)
    sensor = _processor(dice) if is_product and dice.chance(0.7) else Sensor(dice, is_product, False)
    ground = _radar_ground(ground, dice) if dice.chance(0.7 if size == 1 else 0.2) else ground
    looks = dice.log_uniform(1, 12) if dice.chance(0.7 if size == 1 else 0.45) else 1.0
    floor = float(ground.quantile(0.2)) * dice.log_uniform(0.2, 3) if size == 1 and dice.chance(0.12) else 0
    date = change(ground, dice, other)
    rest = ground.lerp(change(ground, dice, other), dice.uniform(0, 0.5)) if dice.chance(0.5) else ground
    # The robust mean leaves out most of what one date alone shows.
    counted = ground.lerp(date, dice.uniform() ** 2)
    noise, shift = sensor.noise(size, looks), floor * identity(ground)
    own = sensor.observe(counted + shift, looks, noise)

    def mean_of(dates: float) -> Tensor:
        others = sensor.observe(rest + shift, max((dates - 1) * looks, 1))
        return torch.cat([(rest + shift).lerp(counted + shift, 1 / dates), others.lerp(own, 1 / dates)])

    dates = 1.0 if dice.chance(0.06) else dice.log_uniform(1 + 1 / looks, 30)
    mean, gain = mean_of(dates), torch.full_like(ground[:, :1], dates)
    if dates == 1:
        date = counted
    elif dice.chance(0.15):
        side, fewer = dice.half(), max(dates * dice.uniform(0.2, 0.8), 1 + 1 / looks)
        mean, gain = torch.where(side, mean_of(fewer), mean), torch.where(side, fewer, gain)
    observed = [sensor.resample(x) for x in (date + shift, sensor.observe(date + shift, looks, noise))]
    looks *= sensor.gain
    return Scene(
        sensor.resample(mean[:1]),
        sensor.resample(mean[1:]),
        looks * dates,
        sensor.correlation,
        floor,
        gain / dates,
        date=Scene(observed[0], observed[1], looks, sensor.correlation, floor),
        gain=gain,
    )


def real_date(source: RealSeries, dice: Dice) -> Scene:
    dates, ground = source.draw(dice)
    return Scene(at_level_of(ground, dates[:1]), dates[:1], 5, torch.zeros(2), blind=True)


def real_series(source: RealSeries, dice: Dice) -> Scene:
    dates, ground = source.draw(dice)
    dates = dates[: round(dice.uniform(3, len(dates)))]
    logs = dates.log() - gaussian_blur(dates.log(), 4.0)
    passing = logs - logs.mean(0)
    variance = float(passing.square().mean()) * len(dates) / (len(dates) - 1)
    lagged = [passing[..., 1:, :] * passing[..., :-1, :], passing[..., 1:] * passing[..., :-1]]
    correlation = torch.stack([x.mean() for x in lagged]) / passing.square().mean() + 0.07
    lasting = 0.35 * variance * dice.factor(0.3)
    looks, gain = 1 / (variance + lasting), (variance + lasting) / (variance / len(dates) + lasting)
    mean = dates.mean(0, keepdim=True)
    date = Scene(at_level_of(ground, dates[:1]), dates[:1], looks, correlation)
    return Scene(at_level_of(ground, mean), mean, looks * gain, correlation, date=date, gain=gain + 0 * mean)


def _clipped_before_summing(truth: Tensor, floor: float, looks: float, dice: Dice) -> Scene:
    """As in OPERA's products. The result is close to gamma, with fewer looks in the dark."""
    sensor, kept = Sensor(dice, False, dice.chance(0.8)), (-floor / (truth + floor)).exp()
    ratio = kept / (2 - kept)
    truth = (truth + floor) * kept
    noisy = truth * sensor.gamma(looks * ratio)
    stated = float(truth.quantile(0.1)) * dice.uniform(0, 0.7) * dice.chance(0.5)
    ratio = ratio * (1 + stated / truth).square()
    middle = float(ratio.quantile(dice.uniform()))
    truth, noisy, ratio = (sensor.resample(x) for x in (truth + stated, noisy + stated, ratio / middle))
    return Scene(truth, noisy, looks * middle * sensor.gain, sensor.correlation, stated, _rough(ratio, dice))


def _rough(ratio: Tensor, dice: Dice) -> Tensor:
    """A map of the looks as an estimator would find it."""
    logs = gaussian_blur(ratio.log(), dice.uniform(3, 8)) + 0.08 * dice.field(2.0, 6.0)
    return (logs * min(dice.uniform(0, 2), 1)).exp()


def _processor(dice: Dice) -> Sensor:
    resampled = dice.chance(0.7)
    return Sensor(dice, not resampled or dice.chance(0.45), resampled)


def _radar_ground(truth: Tensor, dice: Dice, water: float = 0.25) -> Tensor:
    if dice.chance(0.5):
        # Land varies less than a photograph does.
        span = trace(truth)
        truth = truth * span ** -dice.uniform(0.2, 0.7)
    truth = add_fine_texture(truth, dice) if dice.chance(0.7) else truth
    return add_water(truth, dice) if dice.chance(water) else truth

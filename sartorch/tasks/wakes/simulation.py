"""Simulated sea with a ship, and the truth about its wake."""

import math

import torch
from torch import Tensor

from sartorch.speckle.simulation import Seed, make_generator, simulate
from sartorch.speckle.smoothing import gaussian_blur
from sartorch.tasks.wakes.window import line_coordinates

KELVIN_ANGLE = math.degrees(math.asin(1 / 3))


def simulate_wake(
    size: int = 512,
    heading: float | None = None,
    *,
    wake: bool = True,
    visibility: float = 1.0,
    looks: float = 4.0,
    correlation: float = 0.3,
    seed: Seed = None,
) -> tuple[Tensor, dict[str, float]]:
    """An intensity image ``(size, size)`` with a ship at its centre, and the bearing of each arm.

    The sea has a gradient, wind patches, swell and speckle. The apex is displaced from the ship along the
    rows, as motion displaces it in azimuth. The turbulent wake is 25 to 50% darker than the sea, and widens.
    The narrow V starts at its edges. Each bright arm is there with probability 0.6, and is 40 to 90%
    brighter. All fade by half along their length.

    Args:
        size: the image's side.
        heading: the ship's, in degrees clockwise from up. By default it is random.
        wake: False gives a ship with no wake.
        visibility: a factor on every arm's contrast.
        looks: of the speckle.
        correlation: the speckle's lag-1 intensity correlation.
        seed: of all that is random.
    """
    if size < 16 or not 0 <= visibility <= 2:
        raise ValueError(f"size must be 16 or more and visibility from 0 to 2, not {size} and {visibility}")
    generator = make_generator(seed)

    def uniform(low: float, high: float) -> float:
        return low + (high - low) * float(torch.rand((), generator=generator))

    centre, unit = (size - 1) / 2, max(size / 256, 0.75)
    patches = gaussian_blur(torch.randn(1, 1, size, size, generator=generator), size / 40)[0, 0]
    downwind, crosswind = line_coordinates(patches, centre, centre, uniform(0, 360))
    swell = torch.sin(2 * math.pi * downwind / (uniform(8, 24) * unit) + patches.T / patches.std())
    sea = (
        uniform(0, 0.08) * patches / patches.std() + uniform(0, 0.15) * swell + 0.3 * crosswind / size
    ).exp()

    astern = (uniform(0, 360) if heading is None else heading) + 180
    apex = centre + uniform(-0.05, 0.05) * size, centre
    bearings: dict[str, float] = {}

    def add_arm(
        name: str,
        turn: float,
        contrast: float,
        width: float,
        offset: float = 0,
        growth: float = 0,
        ripple: float = 0,
    ) -> Tensor:
        bearings[name] = (astern + turn) % 360
        along, across = line_coordinates(sea, *apex, astern + turn, offset * unit)
        distance = along.clamp(min=0) / (size / 2)
        profile = 0.5 ** (2 * across / (width * unit * (1 + growth * distance))).square()
        crests = 1 + ripple * torch.sin(along / unit)
        return 1 + visibility * contrast * profile * crests * 0.5**distance * (along > 0)

    if wake:
        beam = uniform(2.5, 4)
        sea = sea * add_arm("turbulent", 0, -uniform(0.25, 0.5), beam, growth=1)
        for side, name in ((-1, "left"), (1, "right")):
            if uniform(0, 1) < 0.6:
                sea = sea * add_arm(
                    f"narrow-v-{name}", side * uniform(2, 4), uniform(0.4, 0.9), 2, side * beam
                )
            if uniform(0, 1) < 0.6:
                turn = side * uniform(14, KELVIN_ANGLE)
                sea = sea * add_arm(f"kelvin-{name}", turn, uniform(0.4, 0.9), 2, growth=0.5, ripple=0.5)
    along, across = line_coordinates(sea, centre, centre, astern)
    hull = (along.abs() < uniform(4, 9) * unit) & (across.abs() < 2 * unit)
    return simulate(sea + 30 * hull, looks, correlation, generator), bearings

"""Ship wakes: a regularised inverse Radon transform (Karakus and Achim, eq. 13), then a search for arms."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from sartorch import checks
from sartorch.operators.norm import squared_norm
from sartorch.operators.radon import InverseRadon, Radon
from sartorch.solvers.forward_backward import ForwardBackward, Regulariser
from sartorch.tasks.arrays import Device, to_tensor
from sartorch.tasks.penalties import Penalty, choose_prior
from sartorch.tasks.wakes.evidence import Evidence, weigh_lines
from sartorch.tasks.wakes.grey import as_brightness, masked_ship, without_paint
from sartorch.tasks.wakes.window import MAD_TO_DEVIATION, SeaWindow, sea_window
from sartorch.tiling import Window

Line = tuple[int, int]

FORMAT_VERSION = 1
# Each bright arm's side, looking from the ship down the wake, and its angles to the turbulent wake.
BRIGHT_ARMS = {
    "narrow-v-left": (-1, 0, 7),
    "narrow-v-right": (1, 0, 7),
    "kelvin-left": (-1, 10, 22),
    "kelvin-right": (1, 10, 22),
}
ARMS = ("turbulent", *BRIGHT_ARMS)

_WEIGHTS = {"cauchy": 4.0, "l1": 1.0, "gmc": 1.0, "tv": 0.5}
_MARGIN = 2.0
_ITERATIONS = 15
_TROUGHS, _PEAKS = 20, 5
_DARK_WIDTHS, _BRIGHT_WIDTHS = (3, 5, 9), (1, 3)
# An arm is the best of far fewer lines than the turbulent wake, so less evidence confirms it.
_ARM_SHARE = 0.75
# From this share of the threshold, bright arms can make up for a faint turbulent wake.
_FAINT_SHARE = 2 / 3
_LEAST_CONTRAST = 0.03
_SMALLEST_RADIUS, _DEFAULT_RADIUS = 24, 512


@dataclass(frozen=True)
class Arm:
    """A half-line from the ship. Points are (row, column), with whole numbers at pixel centres.

    ``bearing`` is in degrees clockwise from up, ``contrast`` is the mean along the line over the sea's level,
    less 1, and ``score`` says by how many standard deviations that stands out.
    """

    name: str
    confirmed: bool
    bearing: float
    start: tuple[float, float]
    end: tuple[float, float]
    contrast: float
    score: float


@dataclass(frozen=True)
class Wake:
    """The best candidate for each arm. Bright arms are searched only beside a confirmed turbulent wake."""

    ship: tuple[float, float]
    candidates: tuple[Arm, ...]

    @property
    def arms(self) -> dict[str, Arm]:
        """The confirmed arms, by name."""
        return {arm.name: arm for arm in self.candidates if arm.confirmed}

    @property
    def detected(self) -> bool:
        return bool(self.arms)

    @property
    def heading(self) -> float | None:
        """Where the ship is going, in degrees clockwise from the image's up."""
        return (self.arms["turbulent"].bearing + 180) % 360 if self.detected else None

    def shifted(self, rows: float, columns: float) -> "Wake":
        """The wake in a scene of which the searched image is the crop from (rows, columns) on."""

        def move(point: tuple[float, float]) -> tuple[float, float]:
            return point[0] + rows, point[1] + columns

        arms = (replace(arm, start=move(arm.start), end=move(arm.end)) for arm in self.candidates)
        return Wake(move(self.ship), tuple(arms))

    def as_dict(self) -> dict[str, Any]:
        """Plain values, for JSON."""
        summary = {"version": FORMAT_VERSION, "detected": self.detected, "ship": self.ship}
        return summary | {"heading": self.heading, "arms": [asdict(arm) for arm in self.candidates]}


@torch.no_grad()
def detect_wakes(
    data: Any,
    ship: tuple[float, float] | None = None,
    *,
    radius: int | None = None,
    ship_radius: float | None = None,
    threshold: float = 5.0,
    penalty: Penalty | None = "cauchy",
    strength: float = 1.0,
    device: Device = None,
) -> Wake:
    """Find the turbulent, narrow-V and Kelvin arms of one ship's wake.

    Args:
        data: one image ``(H, W)``: amplitude, intensity, dB, complex or any grey levels, as an array or a
            tensor. NaN is nodata, and so is a patch of one value.
        ship: its row and column. By default the middle of its mask if it has one, and else the centre.
        radius: how far to follow the arms, in pixels. By default half the longer side, and at most 512.
            The wake's apex may lie a fifth of this from the ship.
        ship_radius: the pixels masked around the ship. By default a twentieth of ``radius``.
        threshold: the score that confirms the turbulent wake. Other arms need three quarters of it.
        penalty: ``cauchy``, ``l1``, ``gmc``, ``tv``, a deepinv prior, a denoiser, or None for no penalty.
        strength: a factor on the weight of a named penalty.
        device: where to compute. By default a tensor's own device, or a GPU if there is one.
    """
    image = to_tensor(data, device)
    if image.ndim < 2 or image.numel() != math.prod(image.shape[-2:]) or image.numel() == 0:
        raise ValueError(f"wakes are searched in one image (H, W), not in shape {tuple(image.shape)}")
    image = (image.abs().square() if image.is_complex() else image).reshape(image.shape[-2:])
    position, radius = search_area(image.shape, ship, radius)
    ship_radius = radius / 20 if ship_radius is None else ship_radius
    if not 0 <= ship_radius < radius / 2:
        raise ValueError(f"ship_radius must lie between 0 and half the radius of {radius}, not {ship_radius}")
    checks.positive("threshold", threshold)
    prior = None if penalty is None else choose_prior(penalty, strength, _WEIGHTS, _MARGIN)

    near = Window(round(position[0]), round(position[1]), 1, 1).grown(
        2 * radius, (len(image), image.shape[1])
    )
    sea = as_brightness(without_paint(image[near.slices].double()))
    place = (masked_ship(sea) if ship is None else None) or (
        position[0] - near.row,
        position[1] - near.column,
    )
    window = sea_window(sea, place, radius, ship_radius)
    found = _search(window, radon_domain(window, prior), threshold)
    return Wake(place, tuple(found[name] for name in ARMS if name in found)).shifted(near.row, near.column)


def search_area(
    shape: Sequence[int], ship: tuple[float, float] | None, radius: int | None
) -> tuple[tuple[float, float], int]:
    """The checked ship position and radius in an image of this shape, with their defaults filled in."""
    radius = min(max(shape) // 2, _DEFAULT_RADIUS) if radius is None else int(radius)
    if radius < _SMALLEST_RADIUS:
        raise ValueError(f"the radius must be {_SMALLEST_RADIUS} pixels or more to hold a wake, not {radius}")
    radius = min(radius, max(math.ceil(math.hypot(*shape)), _SMALLEST_RADIUS))
    return _ship_position(ship, shape), radius


def radon_domain(window: SeaWindow, prior: Regulariser | None) -> Tensor:
    """The paper's Omega ``(angles, offsets)``: bright half-lines are its peaks, and dark ones its troughs."""
    physics, norm = _operator(window.side)
    y = (window.contrast - window.contrast[window.valid].mean())[None, None] * window.valid
    lines = physics.A_adjoint(y)
    if prior is None:
        return lines[0, 0]
    noise = (MAD_TO_DEVIATION * lines[lines != 0].abs().median()).nan_to_num().clamp(min=1e-6) / norm**2
    solver = ForwardBackward(prior, _ITERATIONS, accelerate=True).to(y.device)
    return solver(y / noise, physics, sigma=norm, norm=norm)[0, 0]


def _search(window: SeaWindow, lines: Tensor, threshold: float) -> dict[str, Arm]:
    """The turbulent wake, then the bright arms from the clearest on. Each is masked once it is found."""
    radon, valid = _operator(window.side)[0].radon, window.valid
    evidence = weigh_lines(window, valid, radon, -1, _DARK_WIDTHS)
    bright = weigh_lines(window, valid, radon, 1, _BRIGHT_WIDTHS).score
    troughs = _candidates(-lines, evidence.score, evidence.score.isfinite(), _TROUGHS)
    if not troughs:
        return {}
    support, line = max((_support(radon, at, evidence, bright, threshold), at) for at in troughs)
    found = {"turbulent": _describe("turbulent", line, evidence, window, support > threshold)}
    if not found["turbulent"].confirmed:
        return found

    regions = _arm_regions(radon, line, evidence)
    while regions:
        along, across = window.line_coordinates(radon.angles[line[0]], radon.offsets[line[1]])
        valid = valid & ((along < 0) | (across.abs() > evidence.width[line] / 2 + 0.5))
        evidence = weigh_lines(window, valid, radon, 1, _BRIGHT_WIDTHS)
        peaks = [
            (float(evidence.score[at]), name, at)
            for name, region in regions.items()
            for at in _candidates(lines, evidence.score, region, _PEAKS)
        ]
        if not peaks:
            break
        score, name, line = max(peaks)
        found[name] = _describe(name, line, evidence, window, score > _ARM_SHARE * threshold)
        del regions[name]
    return found


def _support(radon: Radon, line: Line, dark: Evidence, bright: Tensor, threshold: float) -> float:
    """A trough's score. If that is nearly enough, the best peak on each side adds to it in quadrature."""
    score, floor = float(dark.score[line]), _FAINT_SHARE * threshold
    if score < floor:
        return score
    best = {-1: floor, 1: floor}
    for name, region in _arm_regions(radon, line, dark).items():
        side = BRIGHT_ARMS[name][0]
        best[side] = max(best[side], min(float(bright.where(region, 0).max()), 1.2 * threshold))
    return math.sqrt(score**2 + sum(peak**2 - floor**2 for peak in best.values()))


def _candidates(lines: Tensor, score: Tensor, region: Tensor, count: int) -> list[Line]:
    """For each of a region's highest peaks in the Radon domain, the line of the best score close to it."""
    score = score.where(region, -torch.inf)
    # An arm is a few offsets wide, and a sparse penalty may leave it in any of them.
    heights = functional.avg_pool1d(lines, 3, 1, 1).where(score.isfinite(), -torch.inf)
    peaks = heights.where(heights == _local_maximum(heights, 1)[0], -torch.inf).flatten().topk(count)
    best = _local_maximum(score, 2)[1].flatten()[peaks.indices[peaks.values.isfinite()]]
    return [divmod(index, score.shape[1]) for index in best.unique().tolist()]


def _local_maximum(lines: Tensor, radius: int) -> tuple[Tensor, Tensor]:
    """The largest value around each line, and its flat index. Bearings wrap around."""
    wrapped = torch.cat([lines[-radius:], lines, lines[:radius]])
    values, indices = functional.max_pool2d(
        wrapped[None], 2 * radius + 1, 1, (0, radius), return_indices=True
    )
    return values[0], (indices[0] - radius * lines.shape[1]) % lines.numel()


def _arm_regions(radon: Radon, wake: Line, dark: Evidence) -> dict[str, Tensor]:
    """For each bright arm, the lines at its angles that meet the turbulent wake near the ship."""
    width, device = dark.width[wake], dark.width.device
    turn = torch.tensor((radon.angles - radon.angles[wake[0]] + 180) % 360 - 180, device=device)[:, None]
    shift = torch.tensor(radon.offsets - radon.offsets[wake[1]], device=device)
    sine = turn.deg2rad().sin()
    meets = shift.abs() <= width / 2 + 2 + radon.offsets[-1] * sine.abs()
    # The sine of the angle at which the line's middle is seen from the ship.
    middle = shift / (radon.size / 4) + sine
    return {
        name: meets
        & (side * turn >= least)
        & (side * turn <= most)
        & (side * middle > 0.8 * math.radians(least))
        for name, (side, least, most) in BRIGHT_ARMS.items()
    }


def _describe(name: str, line: Line, evidence: Evidence, window: SeaWindow, significant: bool) -> Arm:
    radon = _operator(window.side)[0].radon
    bearing, offset = float(radon.angles[line[0]]), float(radon.offsets[line[1]])
    along, across = window.line_coordinates(bearing, offset)
    seen = along[window.valid & (across.abs() <= evidence.width[line] / 2 + 1) & (along > 0)]
    start, end = (window.point(bearing, offset, float(distance)) for distance in seen.aminmax())
    score, contrast = float(evidence.score[line]), float(evidence.contrast[line])
    confirmed = significant and (-contrast if name == "turbulent" else contrast) > _LEAST_CONTRAST
    return Arm(name, confirmed, bearing, start, end, contrast, score)


def _ship_position(ship: Any, shape: Sequence[int]) -> tuple[float, float]:
    if ship is None:
        return (shape[0] - 1) / 2, (shape[1] - 1) / 2
    try:
        row, column = map(float, ship)
    except (TypeError, ValueError):
        raise ValueError(f"ship must be a row and a column, not {ship!r}") from None
    if not (0 <= row <= shape[0] - 1 and 0 <= column <= shape[1] - 1):
        raise ValueError(
            f"the ship at row {row:g}, column {column:g} is outside the {shape[0]}x{shape[1]} image"
        )
    return row, column


@lru_cache(maxsize=2)
def _operator(side: int) -> tuple[InverseRadon, float]:
    """The inverse transform of the half-lines that pass within a tenth of the side, and its norm."""
    physics = InverseRadon(Radon(side, angles=360, reach=round(side / 10), half_lines=True), order=0.5)
    like = torch.empty(1, 1, len(physics.radon.angles), len(physics.radon.offsets))
    return physics, float(squared_norm(physics, like, iterations=15).sqrt())

"""A despeckler with its scene's calibration: what is applied to tiles, here or on a worker."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from sartorch.pipeline.failures import is_out_of_memory
from sartorch.pipeline.patches import Known, Patch, has_data
from sartorch.solvers.despeckler import Calibration, Despeckler
from sartorch.tasks.arrays import choose_device

Fit = TypeVar("Fit")


class Figures(NamedTuple):
    """The looks and the noise floor that each image with data was given or found to have."""

    looks: tuple[float, ...] = ()
    noise: tuple[float, ...] = ()

    @classmethod
    def of(cls, calibration: Calibration) -> "Figures":
        return cls(tuple(calibration.looks.tolist()), tuple(calibration.noise.tolist()))

    @classmethod
    def joined(cls, parts: Sequence["Figures"]) -> "Figures":
        return cls._make(sum(values, ()) for values in zip(*parts, strict=True)) if parts else cls()

    def record(self) -> dict[str, object]:
        """As a result's record holds them."""
        looks, noise = [round(x, 4) for x in self.looks], [float(f"{x:.4g}") for x in self.noise]
        return {key: row for key, row in (("looks_used", looks), ("noise_used", noise)) if row}


class Solved(NamedTuple):
    """The layers of an image or a scene, and what was fitted on it."""

    layers: tuple[np.ndarray, ...]
    figures: Figures


@dataclass
class TileSolver:
    """Despeckles patches of images (B, h, w) or (1, h, w, D, D), each image on its own.

    A result is a tuple of layers: the clean images, and with `uncertainty` their deviations (B, h, w).

    Attributes:
        values: the real numbers that are solved at once. It is halved whenever memory runs out.
        calibrations: one for each image of a scene; None for a band with no data.
    """

    solver: Despeckler
    device: str | None = None
    values: int = 1
    uncertainty: bool = False
    calibrations: tuple[Calibration | None, ...] = ()

    @torch.no_grad()
    def calibrate(self, sample: Patch) -> tuple[Calibration | None, ...]:
        """The calibrations for a sample of the scene, on the CPU."""
        device = choose_device(self.device)
        images = [sample.image(band) for band in range(len(sample.pixels))]
        return tuple(
            on_cpu(calibrate(on_device(self.solver, device), _stacked([image], device)))
            if _has_any(image)
            else None
            for image in images
        )

    def __call__(self, tiles: list[Patch]) -> list[tuple[np.ndarray, ...]]:
        """Tiles of one scene and one shape."""
        by_band = [
            self._solve([tile.image(band) for tile in tiles], calibration)
            for band, calibration in enumerate(self.calibrations)
        ]
        return [_merged(bands).layers for bands in zip(*by_band, strict=True)]

    def solve_scenes(self, scenes: list[Patch]) -> list[Solved | Exception]:
        """Whole scenes, each image with its own calibration. One that fails gives its error."""
        images = [[scene.image(band) for band in range(len(scene.pixels))] for scene in scenes]
        alike = defaultdict(list)
        for number, bands in enumerate(images):
            alike[_kind(bands[0])].append(number)
        results: dict[int, Solved | Exception] = {}
        for numbers in alike.values():
            try:
                solved = iter(self._solve([image for number in numbers for image in images[number]], None))
                results |= {number: _merged([next(solved) for _ in images[number]]) for number in numbers}
            except Exception as error:
                alone = [error] if len(numbers) == 1 else [self.solve_scenes([scenes[k]])[0] for k in numbers]
                results |= zip(numbers, alone, strict=True)
        return [results[number] for number in range(len(scenes))]

    def _solve(self, images: list[Patch], calibration: Calibration | None) -> list[Solved]:
        """Images of one kind, in as few calls as memory allows."""
        waiting = [number for number, image in enumerate(images) if _has_any(image)]
        solved: dict[int, Solved] = {}
        while waiting:
            calls = -(-len(waiting) // max(self.values // images[0].pixels.size, 1))
            batch = waiting[: -(-len(waiting) // calls)]
            try:
                solved |= zip(batch, self._call([images[k] for k in batch], calibration), strict=True)
                del waiting[: len(batch)]
                continue
            except Exception as error:
                if len(batch) == 1 or not is_out_of_memory(error):
                    raise
            # Out here the failed attempt's tensors have been released.
            self.values = len(batch) // 2 * images[0].pixels.size
            torch.cuda.empty_cache()
        return [solved.get(number) or self._blank(image) for number, image in enumerate(images)]

    @torch.no_grad()
    def _call(self, images: list[Patch], calibration: Calibration | None) -> list[Solved]:
        device = choose_device(self.device)
        solver, batch = on_device(self.solver, device), _stacked(images, device)
        found = Figures()
        if calibration is None:
            calibration = calibrate(solver, batch)
            found = Figures.of(calibration)
        layers = solve(solver, batch, calibration, return_uncertainty=self.uncertainty)
        return [
            Solved(tuple(layer[k] for layer in layers), Figures._make(row[k : k + 1] for row in found))
            for k in range(len(images))
        ]

    def _blank(self, image: Patch) -> Solved:
        deviation = np.full(image.pixels.shape[:2], np.nan, image.pixels.real.dtype)
        return Solved((np.full_like(image.pixels, np.nan), *[deviation] * self.uncertainty), Figures())


def calibrate(solver: Any, sample: Sequence[Any]) -> Any:
    """The solver's calibration for a patch on its device."""
    pixels, looks, noise = sample
    return solver.calibrate(pixels, looks, **({} if noise is None else {"noise": noise}))


def solve(solver: Any, patch: Sequence[Any], calibration: Any, **asked: bool) -> tuple[np.ndarray, ...]:
    """The layers of a patch on the solver's device. Numbers are in the calibration, and rasters are not."""
    pixels, looks, noise = (part if isinstance(part, Tensor) else None for part in patch)
    options = {name: True for name, value in asked.items() if value}
    result = solver(pixels, looks, calibration, **options, **({} if noise is None else {"noise": noise}))
    return tuple(map(_download, result if isinstance(result, tuple) else (result,)))


def upload(part: Known, device: torch.device) -> Tensor | float | None:
    if not isinstance(part, np.ndarray):
        return part
    tensor = torch.from_numpy(np.require(part, requirements=("C", "W")))
    return tensor.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else tensor.to(device)


def on_device(solver: Any, device: torch.device) -> Any:
    """`solver.to(device)`, which visits every module and may drop what they cached, only where needed."""
    first = next(chain(solver.parameters(), solver.buffers()), None)
    return (
        solver if first is None or first.device == torch.empty(0, device=device).device else solver.to(device)
    )


def on_cpu(fit: Fit) -> Fit:
    """A calibration that can travel to a machine with no GPU."""
    return _map_tensors(Tensor.cpu, fit)


def _map_tensors(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    if isinstance(value, Tensor):
        return function(value)
    if is_dataclass(value) and not isinstance(value, type):
        parts = {field.name: getattr(value, field.name) for field in fields(value) if field.init}
        return replace(value, **_map_tensors(function, parts))
    if isinstance(value, dict):
        return {key: _map_tensors(function, part) for key, part in value.items()}
    if isinstance(value, tuple | list):
        return getattr(value, "_make", type(value))(_map_tensors(function, part) for part in value)
    return value


def _has_any(image: Patch) -> bool:
    return bool(has_data(image.pixels).any())


def _kind(image: Patch) -> Hashable:
    """Equal for images that can share a call."""
    return tuple((part.shape, part.dtype) if isinstance(part, np.ndarray) else part for part in image)


def _stack(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return arrays[0][None] if len(arrays) == 1 else np.stack(arrays)


def _stacked(images: list[Patch], device: torch.device) -> list[Tensor | float | None]:
    parts = zip(*images, strict=True)
    return [upload(_stack(part) if isinstance(part[0], np.ndarray) else part[0], device) for part in parts]


def _merged(bands: Sequence[Solved]) -> Solved:
    layers = tuple(map(_stack, zip(*(band.layers for band in bands), strict=True)))
    return Solved(layers, Figures.joined([band.figures for band in bands]))


def _download(result: Tensor) -> np.ndarray:
    if result.is_cuda:
        result = torch.empty(result.shape, dtype=result.dtype, pin_memory=True).copy_(result)
    return result.cpu().resolve_conj().numpy()

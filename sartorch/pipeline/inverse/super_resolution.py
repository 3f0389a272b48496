"""Super-resolution of a scene of any size, in tiles."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from sartorch.io.atomic import check_output
from sartorch.io.reading import ReadOptions, SceneReader, Source, open_scene
from sartorch.io.scene import Metadata
from sartorch.io.units import from_power, to_power
from sartorch.io.writing import create_scene
from sartorch.metrics.pictures.files import save_panels
from sartorch.metrics.pictures.inverse import super_resolution_panels
from sartorch.pipeline.capacity import choose_tiles
from sartorch.pipeline.inverse.outputs import staged_picture
from sartorch.pipeline.resume import TileCache, fingerprint
from sartorch.pipeline.sampling import sample_scene
from sartorch.pipeline.streaming import process_tiles
from sartorch.solvers.saved import file_of
from sartorch.tasks.arrays import Device, to_tensor
from sartorch.tasks.super_resolution import Fit, SuperResolver
from sartorch.tiling import Window

_FINE_PIXELS, _PICTURE_SIDE = 2**22, 768


@dataclass(frozen=True)
class SuperResolutionReport:
    """What was read and found. ``fits`` has one entry for each band, which is None if it has no data."""

    shape: tuple[int, int]
    grid: str
    metadata: Metadata
    fits: tuple[Fit | None, ...]


def super_resolve_file(
    source: Source,
    output: str | os.PathLike[str],
    resolver: SuperResolver | None = None,
    reading: ReadOptions | None = None,
    *,
    grid: str | None = None,
    picture: Path | None = None,
    overwrite: bool = False,
    device: Device = None,
    tile: int | None = None,
    advance: Callable[[float], None] | None = None,
) -> SuperResolutionReport:
    """Write a scene on a finer grid, in its format and units. A killed run goes on from its finished tiles.

    Args:
        resolver: the settings. Its units and its grid are replaced by the scene's and by ``grid``.
        grid: by default ``footprint`` if the scene is georeferenced, and else ``centres``.
        picture: where to show the input beside the result; of a large scene, the middle.
        tile: the side of a tile in input pixels, without its overlap.
        advance: called with each tile's share of the scene once it is written.
    """
    output, resolver = Path(output), resolver or SuperResolver()
    with open_scene(source, options=reading) as reader, torch.no_grad():
        metadata, factor = reader.metadata, resolver.factor
        if reader.is_covariance:
            raise ValueError(f"{source} holds covariance matrices; super-resolution takes intensity bands")
        check_output(output, overwrite, metadata.files)
        # A blur is not linear in dB.
        units = "intensity" if metadata.units == "intensity" else "amplitude"
        grid = grid or ("footprint" if metadata.georeference else "centres")
        resolver = replace(resolver, units=units, grid=grid)
        if metadata.single_look and resolver.despeckle is not False and resolver.bsnr is None:
            resolver = replace(resolver, looks=resolver.looks or 1.0)

        def bands(power: np.ndarray) -> torch.Tensor:
            return to_tensor(from_power(power, units), device)

        def compute(tiles: list[np.ndarray]) -> list[np.ndarray]:
            fine = (torch.stack(list(map(resolver.restore, bands(power), fits))) for power in tiles)
            return [to_power(values.cpu().numpy(), units) for values in fine]

        with staged_picture(picture, output, overwrite, metadata.files) as staged:
            fits = tuple(map(resolver.fit, bands(sample_scene(reader).pixels)))
            found = [fit for fit in fits if fit]
            if not found:
                raise ValueError(f"{reader.path} holds no data: every pixel is nodata")
            overlap = max(map(resolver.halo, found)), max(map(resolver.alignment, found))
            tiles = choose_tiles(reader.shape, tile, _FINE_PIXELS // max(factor**2 * len(fits), 4), *overlap)
            shape = reader.shape[0] * factor, reader.shape[1] * factor
            shift = (factor - 1) / 2 if grid == "centres" else 0
            fine = replace(metadata, georeference=metadata.georeference.refined(factor).shifted(shift, shift))
            recorded, preview = _record(resolver, fits), _Preview(reader, factor)

            with create_scene(output, shape, fine, overwrite, recorded) as writer:

                def write(window: Window, power: np.ndarray) -> None:
                    writer.write(window, power)
                    preview.add(window, power)
                    if advance:
                        advance(window.height * window.width / (shape[0] * shape[1]))

                choices = resolver.penalty, resolver.solver, resolver.denoiser
                files = [*metadata.files, *filter(None, map(file_of, choices[1:]))]
                key = {**recorded, "source": fingerprint(files), "reading": repr(reading)}
                cache = TileCache(output, key) if len(tiles) > 1 and not any(map(callable, choices)) else None
                process_tiles(
                    tiles, lambda window: reader.read(window).pixels, compute, write, None, cache, 1, factor
                )
                if staged:
                    preview.save(staged)
    return SuperResolutionReport(shape, grid, metadata, fits)


class _Preview:
    """The total power in the middle of a scene, before and after."""

    def __init__(self, reader: SceneReader, factor: int) -> None:
        height, width = (min(side, _PICTURE_SIDE) for side in reader.shape)
        self._window = Window((reader.shape[0] - height) // 2, (reader.shape[1] - width) // 2, height, width)
        self._reader, self._fine_window = reader, self._window.scaled(factor)
        self._fine = np.full(self._fine_window.shape, np.nan, np.float32)

    def add(self, window: Window, power: np.ndarray) -> None:
        if shared := window.overlap(self._fine_window):
            part = shared.relative_to(window).crop(power).sum(0)
            self._fine[shared.relative_to(self._fine_window).slices] = part

    def save(self, path: Path) -> None:
        save_panels(super_resolution_panels(self._fine, self._reader.read(self._window).pixels.sum(0)), path)


def _record(resolver: SuperResolver, fits: tuple[Fit | None, ...]) -> dict[str, object]:
    """The settings as JSON values. Those that were estimated are the first band's, and ``bands`` has all."""
    estimated = ("blur", "kernel_size", "bsnr", "looks")
    bands = [{name: getattr(fit, name) for name in estimated} if fit else None for fit in fits]
    asked = {name: getattr(resolver, name) for name in ("factor", "strength", "domain", "iterations", "grid")}
    if resolver.solver is None and resolver.denoiser is None:
        asked["penalty"] = "network" if resolver.uses_network else "cauchy"
    for name in ("penalty", "solver", "denoiser"):
        if (choice := getattr(resolver, name)) is not None:
            asked[name] = type(choice).__name__ if callable(choice) else Path(choice).name
    return {"task": "superres", **asked, **next(filter(None, bands)), "bands": bands}

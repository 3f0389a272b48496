"""Despeckling one scene from file to file, in tiles."""

import os
import shutil
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from math import isfinite, isqrt
from pathlib import Path

import numpy as np

import sartorch
from sartorch.denoisers.registry import DenoiserChoice
from sartorch.io.atomic import check_output
from sartorch.io.formats import suffixes_of
from sartorch.io.reading import ReadOptions, SceneReader, Source, open_scene
from sartorch.io.scene import Metadata
from sartorch.io.writing import create_scene
from sartorch.pipeline.cluster import Runner
from sartorch.pipeline.resume import TileCache, fingerprint
from sartorch.pipeline.sampling import sample_scene
from sartorch.pipeline.streaming import process_tiles
from sartorch.pipeline.tile_solver import TileSolver
from sartorch.solvers.despeckler import Despeckler
from sartorch.tasks.arrays import choose_device
from sartorch.tasks.despeckling import make_despeckler
from sartorch.tiling import Window, plan_tiles

# With its overlap. The default network takes about 400 bytes for each value, and a run must fit in 2 GB.
_TILE_VALUES = 1_800_000
_TILE_SIZES = (128, 1024)
_GPU_BATCH = 8


@dataclass(frozen=True)
class DespeckleSettings:
    """How scenes are read, despeckled and written. See `sartorch.despeckle` for the first four.

    Attributes:
        tile: the side of a tile without its overlap. By default it follows from the channels.
        format: the output's format. By default its suffix decides, or else the input's format.
    """

    looks: float | None = None
    method: str = "mulog"
    denoiser: DenoiserChoice = None
    device: str | None = None
    tile: int | None = None
    format: str | None = None
    reading: ReadOptions = field(default_factory=ReadOptions)

    def __post_init__(self) -> None:
        if self.looks is not None and not (isfinite(self.looks) and self.looks > 0):
            raise ValueError(f"looks must be positive and finite, not {self.looks}")
        if self.tile is not None and self.tile < 16:
            raise ValueError(f"a tile has at least 16 pixels a side, not {self.tile}")
        if self.format is not None:
            suffixes_of(self.format)

    @cached_property
    def solver(self) -> Despeckler:
        return make_despeckler(self.method, self.denoiser)

    def request(self, files: Iterable[Path]) -> dict[str, object]:
        """What is asked of these input files, as JSON values. Equal requests have equal results."""
        denoiser: object = self.denoiser
        if callable(denoiser):
            denoiser = f"callable {getattr(denoiser, '__name__', type(denoiser).__name__)}"
        elif isinstance(denoiser, str | os.PathLike) and Path(denoiser).is_file():
            denoiser = f"{Path(denoiser).name} {fingerprint([Path(denoiser)])}"
        reading = {key: str(value) for key, value in asdict(self.reading).items() if value not in (None, ())}
        asked = {"task": "despeckle", "method": self.method, "denoiser": denoiser, "looks": self.looks}
        return {**asked, "reading": reading, "source": fingerprint(files)}


@dataclass(frozen=True)
class Report:
    """What was read and done. `looks` has one entry for each band that has data, or one for matrices."""

    output: Path
    shape: tuple[int, int]
    metadata: Metadata
    looks: tuple[float, ...]
    tiles: int
    resumed_tiles: int


def despeckle_file(
    source: Source,
    output: str | os.PathLike[str],
    settings: DespeckleSettings | None = None,
    overwrite: bool = False,
    runner: Runner | None = None,
    advance: Callable[[float], None] | None = None,
    protected: Iterable[Path] = (),
) -> Report:
    """Despeckle a scene of any size. A run that was killed goes on from its finished tiles.

    Args:
        source: a file or product folder, or several that are joined into one scene.
        runner: a cluster from `open_cluster`.
        advance: called with each tile's share of the scene once it is written.
        protected: files that must not be replaced, besides the source's own.
    """
    settings, runner, output = settings or DespeckleSettings(), runner or Runner(), Path(output)
    solver = settings.solver
    # On a cluster each worker finds its own device, and is sent one tile at a time.
    on_gpu = runner.queue_length == 0 and choose_device(settings.device).type == "cuda"
    with open_scene(source, options=settings.reading) as reader:
        metadata = reader.metadata
        check_output(output, overwrite, [*metadata.files, *protected])
        size = settings.tile or _tile_size(reader, solver.halo)
        tiles = plan_tiles(reader.shape, size, solver.halo, solver.alignment)
        _check_space(reader, output)
        tile_solver = TileSolver(solver, metadata.basis, settings.device, _GPU_BATCH if on_gpu else 1)
        looks = _calibrate(tile_solver, reader, settings.looks, runner)
        request = settings.request(metadata.files)
        recorded = {**request, "looks_used": [round(value, 4) for value in looks]}

        with create_scene(
            output, reader.shape, metadata, overwrite, recorded, settings.format, protected
        ) as writer:
            resumable = len(tiles) > 1 and not callable(settings.denoiser)
            cache = TileCache(output, {**recorded, "version": sartorch.__version__}) if resumable else None

            def write(window: Window, pixels: np.ndarray) -> None:
                writer.write(window, pixels, reader.read_ancillary(window))
                if advance:
                    advance(window.height * window.width / (reader.shape[0] * reader.shape[1]))

            try:
                process_tiles(
                    tiles,
                    lambda window: reader.read(window).pixels,
                    tile_solver,
                    write,
                    runner,
                    cache,
                    tile_solver.batch,
                )
            except ValueError:
                if cache:
                    cache.clear()  # The same request would only fail again.
                raise
    return Report(output, reader.shape, metadata, looks, len(tiles), cache.reused if cache else 0)


def _tile_size(reader: SceneReader, halo: int) -> int:
    # Separate bands are solved one after another, and cost only their storage.
    planes = reader.planes if reader.is_covariance else -(-reader.planes // 8)
    return int(np.clip(isqrt(_TILE_VALUES // planes) - 2 * halo, *_TILE_SIZES))


def _calibrate(
    tile_solver: TileSolver, reader: SceneReader, looks: float | None, runner: Runner
) -> tuple[float, ...]:
    """Fit the scene-wide quantities, and return the looks."""
    if looks is None and reader.metadata.single_look:
        looks = 1.0
    sample = sample_scene(reader)
    if not np.isfinite(sample.intensities).any():
        raise ValueError(f"{reader.path} holds no data: every pixel is nodata")
    tile_solver.calibrations = runner.submit(tile_solver.calibrate, sample.pixels, looks)()
    return tuple(float(fitted.looks) for fitted in tile_solver.calibrations if fitted)


def _check_space(reader: SceneReader, output: Path) -> None:
    """Fail now if not even the finished tiles, which are stored uncompressed, have room."""
    folder = next(parent for parent in output.resolve().parents if parent.exists())
    needed = reader.shape[0] * reader.shape[1] * reader.planes * (8 if reader.is_covariance else 4)
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise OSError(f"{output} needs over {needed / 1e9:.1f} GB, but {free / 1e9:.1f} GB are free")

"""Despeckling one scene from file to file: whole if it fits one tile, and else in tiles."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sartorch.io.atomic import check_output
from sartorch.io.basis import change_basis
from sartorch.io.reading import Source, open_scene
from sartorch.io.scene import Metadata
from sartorch.io.writing import create_map, create_scene
from sartorch.pipeline.capacity import Capacity, choose_tiles
from sartorch.pipeline.cluster import Runner
from sartorch.pipeline.given import open_given
from sartorch.pipeline.grids import Grid
from sartorch.pipeline.patches import Patch, as_patch, has_data
from sartorch.pipeline.results import recorded_settings, uncertainty_path
from sartorch.pipeline.resume import TileCache, check_space
from sartorch.pipeline.sampling import sample_patches, sample_pixels
from sartorch.pipeline.settings import DespeckleSettings
from sartorch.pipeline.streaming import process_tiles
from sartorch.pipeline.tile_solver import Figures, Solved, TileSolver
from sartorch.tiling import Window

Write = Callable[[Window, tuple[np.ndarray, ...]], None]


@dataclass(frozen=True)
class Report:
    """What was read and done.

    `looks` and `noise` have one entry for each band that has data, or one for matrices, and none if the
    method uses no looks, or if there is no floor.
    """

    output: Path
    shape: tuple[int, int]
    metadata: Metadata
    looks: tuple[float, ...]
    tiles: int
    resumed_tiles: int
    looks_origin: str = ""
    noise: tuple[float, ...] = ()
    uncertainty: Path | None = None


def despeckle_file(
    source: Source,
    output: str | os.PathLike[str],
    settings: DespeckleSettings | None = None,
    overwrite: bool = False,
    runner: Runner | None = None,
    advance: Callable[[float], None] | None = None,
    protected: Iterable[Path] = (),
    peers: Sequence[Path] = (),
) -> Report:
    """Despeckle a scene of any size. A run that was killed goes on from its finished tiles.

    Args:
        source: a file, product folder, archive or URL, or several that are joined into one scene.
        runner: a cluster from `open_cluster`.
        advance: called with each tile's share of the scene once it is written.
        protected: files that must not be replaced, besides the source's own.
        peers: the other scenes of its batch, which tell its units if it cannot.
    """
    settings, runner = settings or DespeckleSettings(), runner or Runner()
    tile_solver = make_tile_solver(settings, runner)
    capacity = runner.capacity(settings.device)
    with SceneRun(source, Path(output), settings, capacity, overwrite, protected, peers) as run:
        if len(run.tiles) > 1:
            return _in_tiles(run, tile_solver, runner, advance)
        report = run.write_whole(runner.submit(tile_solver.solve_scenes, [run.read_whole()])()[0])
    if advance:
        advance(1.0)
    return report


def make_tile_solver(settings: DespeckleSettings, runner: Runner) -> TileSolver:
    if settings.series:
        raise ValueError("these settings are for a series; call despeckle_series_files")
    device = runner.device_for(settings.device)
    return TileSolver(settings.solver, device, runner.capacity(settings.device).call, settings.uncertainty)


class SceneRun(ExitStack):
    """An open scene with free outputs. It reads what a `TileSolver` takes, and writes what that gives."""

    def __init__(
        self,
        source: Source,
        output: Path,
        settings: DespeckleSettings,
        capacity: Capacity,
        overwrite: bool,
        protected: Iterable[Path],
        peers: Sequence[Path],
    ) -> None:
        super().__init__()
        self.output, self.settings, self._overwrite = output, settings, overwrite
        self._ancillary: dict[Window, Mapping[str, np.ndarray]] = {}
        with ExitStack() as on_error:
            self.reader = reader = on_error.enter_context(
                open_scene(source, options=settings.reading, peers=peers)
            )
            self.shape, self.metadata = reader.shape, reader.metadata
            self._images = ("span",) if reader.is_covariance else self.metadata.channels
            grid = Grid(self.shape, self.metadata.georeference)
            self._given = on_error.enter_context(
                open_given(settings.looks, settings.noise, grid, self._images)
            )
            self._protected = [*self.metadata.files, *self._given.files, *protected]
            self.request = settings.request(self.metadata.files)
            self._uncertainty = uncertainty_path(output) if settings.uncertainty else None
            self._check_outputs()
            # Separate bands are solved one after another, and cost only their storage.
            planes = reader.planes if reader.is_covariance else -(-reader.planes // 8)
            halo, alignment = settings.solver.halo, settings.solver.alignment
            pixels = capacity.tile_pixels(planes, halo, settings.is_shipped_network)
            self.tiles = choose_tiles(self.shape, settings.tile, pixels, halo, alignment)
            self.push(on_error.pop_all())

    def _check_outputs(self) -> None:
        check_output(self.output, self._overwrite, self._protected)
        if self._uncertainty:
            # It appears first, so a run that was killed may have left it.
            is_ours = self.request.items() <= recorded_settings(self._uncertainty).items()
            check_output(self._uncertainty, self._overwrite or is_ours, self._protected)

    def read(self, window: Window) -> Patch:
        pixels, looks, noise = as_patch(self.reader.read(window))
        return Patch(pixels, *self._given.read(window, looks, noise))

    def read_ancillary(self, core: Window) -> None:
        """Keep the bands that are not backscatter until `core` is written, by a thread that does not read."""
        self._ancillary[core] = self.reader.read_ancillary(core)

    def read_whole(self) -> Patch:
        """All of a scene of one tile, whose files are then closed."""
        whole = Window.whole(self.shape)
        patch = self.check_data(self.read(whole))
        self.read_ancillary(whole)
        self.close()
        return patch

    def check_data(self, patch: Patch) -> Patch:
        if not has_data(patch.pixels).any():
            raise ValueError(f"{self.reader.path} holds no data: every pixel is nodata")
        return patch

    def write_whole(self, solved: Solved | Exception) -> Report:
        if isinstance(solved, Exception):
            raise solved
        with self.writing(solved.figures) as write:
            write(Window.whole(self.shape), solved.layers)
        return self.report(solved.figures)

    @contextmanager
    def writing(self, figures: Figures) -> Iterator[Write]:
        """Gives a function that writes the layers of a window. The outputs appear when the block ends."""
        recorded = self.request | self.settings.used(figures, self.metadata.single_look).record()
        metadata, basis, format = self.metadata, self.metadata.basis, self.settings.format
        with ExitStack() as outputs:
            result = outputs.enter_context(
                create_scene(
                    self.output, self.shape, metadata, self._overwrite, recorded, format, self._protected
                )
            )
            beside = self._uncertainty and outputs.enter_context(
                create_map(
                    self._uncertainty,
                    self.shape,
                    metadata.georeference,
                    [f"uncertainty of {name} (dB)" for name in self._images],
                    overwrite=True,
                    settings=recorded | {"content": "uncertainty"},
                    inputs=self._protected,
                )
            )

            def write(window: Window, layers: tuple[np.ndarray, ...]) -> None:
                pixels = change_basis(layers[0][0], "C", basis) if basis else layers[0]
                result.write(window, pixels, self._ancillary.pop(window))
                if beside:
                    beside.write(window, layers[1].astype(np.float32))

            yield write

    def report(self, figures: Figures, resumed_tiles: int = 0) -> Report:
        looks, noise = self.settings.used(figures, self.metadata.single_look)
        origin = self.settings.looks_origin(self.reader.has_looks, self.metadata.single_look)
        counts = len(self.tiles), resumed_tiles
        return Report(
            self.output, self.shape, self.metadata, looks, *counts, origin, noise, self._uncertainty
        )


def _in_tiles(
    run: SceneRun, tile_solver: TileSolver, runner: Runner, advance: Callable[[float], None] | None
) -> Report:
    reader, area = run.reader, run.shape[0] * run.shape[1]
    check_space(run.output, area * reader.planes * (8 if reader.is_covariance else 4))
    pixels = sample_pixels(run.shape, reader.planes)
    sample = run.check_data(sample_patches(run.read, run.shape, pixels, scene=reader))
    tile_solver.calibrations = runner.submit(tile_solver.calibrate, sample)()
    read = sample.crop if pixels == area else run.read
    del sample
    figures = Figures.joined([Figures.of(fit) for fit in tile_solver.calibrations if fit])
    padded = run.tiles[0].padded
    batch = tile_solver.values // (padded.height * padded.width * reader.planes * (1 + reader.is_covariance))

    with run.writing(figures) as write_layers:
        key = run.request | figures.record() | {"uncertainty": run.settings.uncertainty}
        cache = TileCache(run.output, key) if run.settings.is_resumable else None

        def write(window: Window, layers: tuple[np.ndarray, ...]) -> None:
            write_layers(window, layers)
            if advance:
                advance(window.height * window.width / area)

        # Few large tasks would leave workers idle, and a kill would lose more.
        batch = int(np.clip(batch, 1, max(len(run.tiles) // (8 * runner.workers), 1)))
        process_tiles(
            run.tiles, read, tile_solver, write, runner, cache, batch, threads=2, prepare=run.read_ancillary
        )
    return run.report(figures, cache.reused if cache else 0)

"""Reading, computing and writing tiles side by side, in bounded memory."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import groupby
from typing import Any, TypeVar

import numpy as np

from sartorch.pipeline.cluster import Runner
from sartorch.pipeline.resume import TileCache
from sartorch.tiling import Tile, Window, plan_tiles

__all__ = ["Tile", "plan_tiles", "process_tiles"]

Input = TypeVar("Input")

_WRITES_IN_FLIGHT = 2


def process_tiles(
    tiles: Sequence[Tile],
    read: Callable[[Window], Input],
    compute: Callable[[list[Input]], list[np.ndarray]],
    write: Callable[[Window, np.ndarray], None],
    runner: Runner | None = None,
    cache: TileCache | None = None,
    batch: int = 1,
    factor: int = 1,
) -> None:
    """For each tile in order, `write(core, compute([read(padded)])[0] cropped to the core)`.

    `read` may return anything, such as the windows of several dates. `compute` gets up to `batch`
    inputs of one shape, and returns for each an array (..., h, w) or (..., h, w, D, D); on a cluster
    it must be picklable. `read` and `write` run in one background thread, never at the same time.
    Tiles that `cache` holds are not computed again. With a `factor`, results have that many times the rows
    and columns, and `write` gets windows of that finer grid.
    """
    runner = runner or Runner()

    def load(group: list[Tile]) -> tuple[dict[Tile, np.ndarray], list[Input]]:
        done = {tile: core for tile in group if cache and (core := cache.load(tile)) is not None}
        return done, [read(tile.padded) for tile in group if tile not in done]

    def store(group: list[Tile], done: dict[Tile, np.ndarray], results: list[np.ndarray]) -> None:
        for tile, result in zip([tile for tile in group if tile not in done], results, strict=True):
            done[tile] = tile.scaled(factor).crop(result)
            if cache:
                cache.save(tile, done[tile])
        for tile in group:
            write(tile.core.scaled(factor), done[tile])

    groups = list(_groups(tiles, batch))
    computing: deque[tuple[list[Tile], dict[Tile, np.ndarray], Callable[[], Any]]] = deque()
    writing: deque[Future[None]] = deque()
    files = ThreadPoolExecutor(1, thread_name_prefix="sartorch-files")
    try:
        loading = deque(files.submit(load, group) for group in groups[:1])
        for number, group in enumerate(groups, start=1):
            done, inputs = loading.popleft().result()
            loading.extend(files.submit(load, following) for following in groups[number : number + 1])
            computing.append((group, done, runner.submit(compute, inputs) if inputs else list))
            while len(computing) > (runner.queue_length if number < len(groups) else 0):
                finished, cached, wait = computing.popleft()
                writing.append(files.submit(store, finished, cached, wait()))
                while writing and (writing[0].done() or len(writing) > _WRITES_IN_FLIGHT):
                    writing.popleft().result()
        for pending in writing:
            pending.result()
    finally:
        # Also after a failure, since finished tiles are worth saving and the files close next.
        files.shutdown(wait=True)


def _groups(tiles: Sequence[Tile], size: int) -> Iterator[list[Tile]]:
    for _, alike in groupby(tiles, key=lambda tile: tile.padded.shape):
        run = list(alike)
        for start in range(0, len(run), size):
            yield run[start : start + size]

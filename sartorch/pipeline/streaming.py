"""Reading, computing and writing side by side, in bounded memory."""

from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from itertools import groupby
from typing import Any, TypeVar

from sartorch.allocator import keeping_freed_memory
from sartorch.pipeline.cluster import Runner
from sartorch.pipeline.resume import Layers, TileCache
from sartorch.tiling import Tile, Window, plan_tiles

__all__ = ["Tile", "plan_tiles", "process_tiles", "stream"]

Item = TypeVar("Item")
Input = TypeVar("Input")
State = TypeVar("State")
Stored = TypeVar("Stored")

_WRITES_IN_FLIGHT = 2


def process_tiles(
    tiles: Sequence[Tile],
    read: Callable[[Window], Input],
    compute: Callable[[list[Input]], Sequence[Layers]],
    write: Callable[[Window, Any], None],
    runner: Runner | None = None,
    cache: TileCache | None = None,
    batch: int = 1,
    factor: int = 1,
    threads: int = 1,
    prepare: Callable[[Window], None] | None = None,
) -> None:
    """For each tile in order, `write(core, compute([read(padded)])[0] cropped to the core)`.

    Args:
        read: may return anything, such as the windows of several dates.
        compute: gets up to `batch` inputs of one shape, and returns for each an array (..., h, w) or
            (..., h, w, D, D), or a tuple of those. On a cluster it must be picklable.
        cache: the tiles that it holds are not computed again.
        factor: results have this many times the rows and columns, and `write` gets windows of their grid.
        threads: see `stream`. By default `read` and `write` never run at the same time.
        prepare: called with each core, cached or not, in the thread that reads.
    """

    def load(group: list[Tile]) -> tuple[dict[Tile, Layers | None], list[Input]]:
        cores = {tile: cache.load(tile) if cache else None for tile in group}
        if prepare:
            for tile in group:
                prepare(tile.core)
        return cores, [read(tile.padded) for tile, core in cores.items() if core is None]

    def keep(cores: dict[Tile, Layers | None], results: Sequence[Layers]) -> None:
        for tile, result in zip([tile for tile, core in cores.items() if core is None], results, strict=True):
            crop = tile.scaled(factor).crop
            cores[tile] = core = tuple(map(crop, result)) if isinstance(result, tuple) else crop(result)
            if cache:
                cache.save(tile, core)

    def store(cores: dict[Tile, Layers | None], results: Sequence[Layers]) -> None:
        for tile in list(cores):
            write(tile.core.scaled(factor), cores.pop(tile))

    try:
        for _ in stream(list(_groups(tiles, batch)), load, compute, store, runner or Runner(), threads, keep):
            pass
    except ValueError:
        if cache:
            cache.clear()  # The same request would only fail again.
        raise


def stream(
    items: Sequence[Item],
    load: Callable[[Item], tuple[State, list[Input]]],
    compute: Callable[[list[Input]], Sequence[Any]],
    store: Callable[[State, Sequence[Any]], Stored],
    runner: Runner,
    threads: int = 2,
    keep: Callable[[State, Sequence[Any]], None] = lambda state, results: None,
) -> Generator[Stored, None, None]:
    """For each item in order, `store(state, compute(inputs))`, where `load(item)` gives state and inputs.

    With 2 `threads`, one loads the next item and one stores the last, while `runner` computes. With 1, they
    share a thread. With 0 all take turns, and only one item is in memory. `keep` is called as `store` is and
    before it, so that one tile is cached while the last is written.
    """
    shared = runner.share(compute) if len(items) > 1 else compute
    loader = ThreadPoolExecutor(1, thread_name_prefix="sartorch-read") if threads else _InTurn()
    storer = ThreadPoolExecutor(1, thread_name_prefix="sartorch-write") if threads > 1 else loader
    keeper = ThreadPoolExecutor(1, thread_name_prefix="sartorch-keep") if threads > 1 else loader
    loading: deque[Future[tuple[State, list[Input]]]] = deque()
    computing: deque[tuple[State, Callable[[], Any]]] = deque()
    storing: deque[Future[Stored]] = deque()

    # Functions, so that no variable keeps an item alive while the next is computed.
    def start(number: int) -> None:
        state, inputs = (loading.popleft() if loading else loader.submit(load, items[number])).result()
        if threads and number + 1 < len(items):
            loading.append(loader.submit(load, items[number + 1]))
        computing.append((state, runner.submit(shared, inputs) if inputs else list))

    def finish() -> None:
        state, wait = computing.popleft()
        results = wait()
        storing.append(storer.submit(store_once_kept, keeper.submit(keep, state, results), state, results))

    def store_once_kept(kept: Future[None], state: State, results: Sequence[Any]) -> Stored:
        kept.result()
        return store(state, results)

    # The threads end their work after a failure too: finished tiles are worth saving, and files close next.
    with keeping_freed_memory(), storer, keeper, loader:
        for number in range(len(items)):
            start(number)
            while len(computing) > (runner.queue_length if number + 1 < len(items) else 0):
                finish()
                while storing and (storing[0].done() or len(storing) > _WRITES_IN_FLIGHT):
                    yield storing.popleft().result()
        while storing:
            yield storing.popleft().result()


class _InTurn(Executor):
    def submit(self, function: Callable[..., Stored], /, *arguments: Any, **named: Any) -> Future[Stored]:
        done: Future[Stored] = Future()
        done.set_result(function(*arguments, **named))
        return done


def _groups(tiles: Sequence[Tile], size: int) -> Iterator[list[Tile]]:
    for _, alike in groupby(tiles, key=lambda tile: tile.padded.shape):
        run = list(alike)
        for start in range(0, len(run), size):
            yield run[start : start + size]

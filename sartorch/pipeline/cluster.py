"""Where tiles are computed: in this process, or on a Dask cluster.

Tiles travel to the workers and back, so workers need no access to the files.
"""

import logging
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

Result = TypeVar("Result")

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10
_SCHEDULER_LOST = "the connection to the scheduler was lost; run again to resume"


class Runner:
    """Computes in the calling thread."""

    #: How many scenes are worth having open at once, and how many tasks may be unfinished.
    workers = 1
    queue_length = 0

    def __init__(self) -> None:
        self._stopped = threading.Event()

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Callable[[], Result]:
        """Start `function(*arguments)`, and return a call that waits for its result."""
        self._check_running()
        result = function(*arguments)
        return lambda: result

    def stop(self) -> None:
        """Make other threads give up their scenes, as after Ctrl-C."""
        self._stopped.set()

    def _check_running(self) -> None:
        if self._stopped.is_set():
            raise InterruptedError("the run was interrupted")


class DaskRunner(Runner):
    """Computes on a `distributed.Client`. The scheduler gives a lost worker's tasks to others."""

    def __init__(self, client: Any) -> None:
        super().__init__()
        self.client = client
        self.workers = max(sum(client.nthreads().values()), 1)
        self._waiting_threads: set[int] = set()

    @property
    def queue_length(self) -> int:  # type: ignore[override]
        # Scenes that are open at once share the queue, which bounds the tiles held in memory.
        return max(2 * self.workers // max(len(self._waiting_threads), 1), 1)

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Callable[[], Result]:
        self._check_running()
        # As one callable, the arguments are not searched for things that look like Dask's own keys.
        future = self.client.submit(_Call(partial(function, *arguments)), pure=False)
        return partial(self._wait, future)

    def _check_running(self) -> None:
        super()._check_running()
        if self.client.status != "running":
            raise ConnectionError(_SCHEDULER_LOST)

    def _wait(self, future: Any) -> Any:
        from distributed import KilledWorker

        self._waiting_threads.add(threading.get_ident())
        try:
            # Not result(timeout): that cancels a transfer which other threads may be waiting for too.
            while not future.done():
                self._check_running()
                self._stopped.wait(0.01)
            return future.result()
        except KilledWorker as error:
            raise ChildProcessError(
                "several workers died on the same tile, perhaps for lack of memory; try a smaller --tile"
            ) from error
        except CancelledError as error:
            raise ConnectionError(_SCHEDULER_LOST) from error
        finally:
            self._waiting_threads.discard(threading.get_ident())


class _Call:
    def __init__(self, function: Callable[[], Any]) -> None:
        self._function = function

    def __call__(self) -> Any:
        return self._function()

    def __repr__(self) -> str:
        return "sartorch"


@contextmanager
def open_cluster(
    workers: int | None = None, scheduler: str | None = None, device: str | None = None
) -> Iterator[Runner]:
    """A runner on `workers` local processes, on the cluster at `scheduler`, or else in this process."""
    if workers is not None and scheduler is not None:
        raise ValueError("give --workers or --scheduler, not both")
    if workers is not None and workers < 1:
        raise ValueError(f"--workers must be at least 1, not {workers}")
    if workers is None and scheduler is None:
        yield Runner()
        return
    try:
        import dask
        import distributed
    except ImportError:
        raise ValueError("--workers and --scheduler need Dask: pip install 'sartorch[dask]'") from None
    with ExitStack() as stack:
        stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "2GB"}))
        if workers is not None:
            scratch = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
            options = {"host": _LOOPBACK, "dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
            cluster = distributed.SpecCluster(
                scheduler={"cls": distributed.Scheduler, "options": options},
                workers={
                    number: {"cls": distributed.Nanny, "options": _nanny_options(environment, scratch)}
                    for number, environment in enumerate(worker_environments(workers, _gpus(device)))
                },
                silence_logs=logging.CRITICAL,
            )
            scheduler = stack.enter_context(cluster).scheduler_address
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except OSError as error:
            raise ConnectionError(f"no Dask scheduler answers at {scheduler}") from error
        yield DaskRunner(stack.enter_context(client))


def worker_environments(workers: int, gpus: list[str]) -> list[dict[str, str]]:
    """One worker for each of up to `workers` GPUs; without any, `workers` that share the cores."""
    count = min(workers, len(gpus)) if gpus else workers
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(max(cores // count, 1)))
    return [threads | {"CUDA_VISIBLE_DEVICES": gpus[n] if gpus else ""} for n in range(count)]


def _gpus(device: str | None) -> list[str]:
    """The GPUs that this process may use, as CUDA_VISIBLE_DEVICES names them."""
    import torch

    if device not in (None, "cuda", "cpu"):
        raise ValueError("with --workers, --device is cpu or cuda; choose GPUs with CUDA_VISIBLE_DEVICES")
    count = 0 if device == "cpu" else torch.cuda.device_count()
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return visible.split(",")[:count] if visible else [str(number) for number in range(count)]


def _nanny_options(environment: dict[str, str], scratch: str) -> dict[str, Any]:
    return {
        "host": _LOOPBACK,
        "nthreads": 1,
        "memory_limit": 0,  # Workers hold no data that they could spill.
        "env": environment,
        "local_directory": scratch,
        "dashboard_address": f"{_LOOPBACK}:0",
        "silence_logs": logging.CRITICAL,
    }

"""Where tiles are computed: in this process, or on a Dask cluster.

Tiles travel to the workers and back, so workers need no access to the files.
"""

import logging
import math
import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from concurrent.futures import wait as wait_for
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from sartorch import checks
from sartorch.pipeline.failures import ClusterError
from sartorch.pipeline.threads import cores

if TYPE_CHECKING:
    from sartorch.pipeline.capacity import Capacity

Result = TypeVar("Result")

WAIT_SECONDS = 20.0
_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS, _ANSWER_SECONDS, _POLL_SECONDS, _CHECK_SECONDS = 10, 60, 1.0, 0.1
# A local worker that died is started again, which on a busy machine takes a while.
_RESTART_SECONDS = 300.0
_SCHEDULER_LOST = "the connection to the scheduler was lost; run again to resume"


class Runner:
    """Computes in the calling thread. A `device` replaces the one that a task asks for."""

    #: How many scenes are worth having open at once, and how many tasks may be unfinished.
    workers = 1
    queue_length = 0

    def __init__(self, device: str | None = None) -> None:
        self._stopped = threading.Event()
        self._device = device
        self._capacities: dict[str | None, Capacity] = {}

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Callable[[], Result]:
        """Start `function(*arguments)`, and return a call that waits for its result."""
        self._check_running()
        result = function(*arguments)
        return lambda: result

    def share(self, function: Callable[..., Result]) -> Callable[..., Result]:
        """`function` for many calls of `submit`: a worker receives it once, and keeps it."""
        return function

    def device_for(self, asked: str | None) -> str | None:
        """The device that tasks use: a worker sees just one of several GPUs."""
        return self._device or asked

    def capacity(self, device: str | None) -> "Capacity":
        """That of the device on which tasks run."""
        from sartorch.pipeline.capacity import measure_capacity

        if device not in self._capacities:
            self._capacities[device] = self.submit(measure_capacity, self.device_for(device))()
        return self._capacities[device]

    def stop(self) -> None:
        """Make other threads give up their scenes, as after Ctrl-C."""
        self._stopped.set()

    def _check_running(self) -> None:
        if self._stopped.is_set():
            raise InterruptedError("the run was interrupted")


class DaskRunner(Runner):
    """Computes on a `distributed.Client`. The scheduler gives a lost worker's tasks to others.

    It gives up once the cluster has had no worker for `wait` seconds.
    """

    def __init__(self, client: Any, device: str | None = None, wait: float = WAIT_SECONDS) -> None:
        super().__init__(device)
        self.client, self._patience = client, wait
        self._address = client.scheduler.address
        self._waiting_threads: set[int] = set()
        self._polled, self._empty_since = -math.inf, math.inf
        self._count_workers()

    @property
    def queue_length(self) -> int:  # type: ignore[override]
        # Scenes that are open at once share the queue, which bounds the tiles held in memory.
        return max(2 * self.workers // max(len(self._waiting_threads), 1), 1)

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Callable[[], Result]:
        self._check_running()
        # As one callable, the arguments are not searched for things that look like Dask's own keys.
        if isinstance(function, _Shared):
            future = self.client.submit(_Call(partial(_apply, arguments)), function.future, pure=False)
        else:
            future = self.client.submit(_Call(partial(function, *arguments)), pure=False)
        return partial(self._wait, future)

    def share(self, function: Callable[..., Result]) -> Callable[..., Result]:
        self._check_running()
        # As a task's result, and not as scattered data, it outlives the loss of the workers that hold it.
        return _Shared(function, self.client.submit(_Call(partial(_Call, function)), pure=False))

    def _check_running(self) -> None:
        super()._check_running()
        if self.client.status != "running":
            raise ClusterError(_SCHEDULER_LOST)

    def _count_workers(self) -> None:
        if (now := time.monotonic()) < self._polled + _POLL_SECONDS:
            return
        self._polled = now
        try:
            threads = sum(self.client.nthreads(callback_timeout=_ANSWER_SECONDS).values())
        except Exception as error:
            raise ClusterError(_SCHEDULER_LOST) from error
        self.workers = max(threads, 1)
        self._empty_since = math.inf if threads else min(self._empty_since, now)
        if now - self._empty_since > self._patience:
            raise ClusterError(
                f"the cluster at {self._address} has had no workers for {self._patience:g} s; "
                "start some, or pass a longer --wait, and run again to resume"
            )

    def _wait(self, future: Any) -> Any:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        fetched: Future[Any] = Future()

        def fetch() -> None:
            try:
                fetched.set_result(future.result())
            except BaseException as error:
                fetched.set_exception(error)

        # Even a finished task blocks for good if its worker is lost and none is left. A timeout would
        # cancel a transfer that other threads may be waiting for too, so a thread does the waiting.
        threading.Thread(target=fetch, daemon=True).start()
        self._waiting_threads.add(threading.get_ident())
        try:
            while not wait_for([fetched], _CHECK_SECONDS).done:
                self._check_running()
                self._count_workers()
            return fetched.result()
        except KilledWorker as error:
            raise ChildProcessError(
                "several workers died on the same tile, perhaps for lack of memory; try a smaller --tile"
            ) from error
        except (CancelledError, CommClosedError) as error:
            raise ClusterError(_SCHEDULER_LOST) from error
        except Exception as error:
            self._check_running()  # A client that has lost its scheduler fails in many ways.
            if not isinstance(error, ImportError) and "deserializ" not in str(error):
                raise
            raise ClusterError(
                "the cluster cannot load the task; its scheduler and workers need this version of sartorch, "
                f"and the module of any class of your own ({error.__cause__ or error})"
            ) from error
        finally:
            self._waiting_threads.discard(threading.get_ident())


class _Call:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __repr__(self) -> str:
        return "sartorch"


class _Shared(_Call):
    def __init__(self, function: Callable[..., Any], future: Any) -> None:
        super().__init__(function)
        self.future = future


def _apply(arguments: tuple[Any, ...], function: Callable[..., Result]) -> Result:
    return function(*arguments)


@contextmanager
def open_cluster(
    workers: int | None = None,
    scheduler: str | None = None,
    device: str | None = None,
    wait: float = WAIT_SECONDS,
) -> Iterator[Runner]:
    """A runner on `workers` local processes, on the cluster at `scheduler`, or else in this process.

    Args:
        device: "cuda:0,cuda:1" or "all" starts a local worker for each of those GPUs.
        wait: for how many seconds the cluster at `scheduler` may have no workers.
    """
    if workers is not None and scheduler is not None:
        raise ValueError("give --workers or --scheduler, not both")
    if workers is not None and workers < 1:
        raise ValueError(f"--workers must be at least 1, not {workers}")
    checks.not_negative("--wait", wait)
    is_several = device is not None and (device == "all" or "," in device)
    if scheduler is not None:
        if is_several and device != "all":
            raise ValueError("with --scheduler each worker uses its own GPU; pass --device cuda")
        gpus = []
    else:
        gpus = _gpu_numbers(device) if is_several or workers else []
        if workers is None and len(gpus) < 2:
            yield Runner(f"cuda:{gpus[0]}" if gpus else None)
            return
    try:
        import dask
        import distributed
        from distributed.utils import silence_logging_cmgr
    except ImportError:
        raise ValueError(
            "--workers, --scheduler and several GPUs need Dask: pip install 'sartorch[dask]'"
        ) from None
    with ExitStack() as stack:
        stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "2GB"}))
        # Dask logs a traceback for each thing that a lost cluster breaks, and the runner gives the cause.
        stack.enter_context(silence_logging_cmgr(logging.CRITICAL))
        if scheduler is None:
            environments = worker_environments(workers or len(gpus), _visible_names(gpus))
            scheduler, wait = stack.enter_context(_local_cluster(environments)), _RESTART_SECONDS
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except OSError as error:
            raise ClusterError(f"no Dask scheduler answers at {scheduler}") from error
        stack.callback(_close, client)
        yield DaskRunner(client, "cuda" if gpus or is_several else None, wait)


def _close(client: Any) -> None:
    with suppress(OSError):  # A scheduler that is lost does not answer.
        client.close(timeout=_CONNECT_SECONDS)


@contextmanager
def _local_cluster(environments: list[dict[str, str]]) -> Iterator[str]:
    """Start a worker in each environment, and give the address of their scheduler."""
    import distributed

    listening = {"host": _LOOPBACK, "dashboard_address": f"{_LOOPBACK}:0"}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        # Workers hold no data that they could spill, and so get no memory limit.
        options = {"nthreads": 1, "memory_limit": 0, "local_directory": scratch, **listening}
        with distributed.SpecCluster(
            scheduler={"cls": distributed.Scheduler, "options": {"dashboard": False, **listening}},
            workers={
                number: {
                    "cls": distributed.Nanny,
                    "options": {"env": environment, "silence_logs": logging.CRITICAL, **options},
                }
                for number, environment in enumerate(environments)
            },
            silence_logs=logging.CRITICAL,
        ) as cluster:
            yield cluster.scheduler_address


def worker_environments(workers: int, gpus: list[str]) -> list[dict[str, str]]:
    """One worker for each of up to `workers` GPUs; without any, `workers` that share the cores."""
    count = min(workers, len(gpus)) if gpus else workers
    threads = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(max(cores() // count, 1)))
    return [threads | {"CUDA_VISIBLE_DEVICES": gpus[n] if gpus else ""} for n in range(count)]


def _gpu_numbers(device: str | None) -> list[int]:
    """The GPUs that `device` stands for, as this process numbers them."""
    import torch

    from sartorch.tasks.arrays import choose_device

    every = list(range(torch.cuda.device_count()))
    if device == "all" and not every:
        raise ValueError("--device all means every GPU, and this machine has none")
    if device in (None, "all"):
        return every
    named = [choose_device(name.strip()) for name in str(device).split(",")]
    if len(named) == 1 and named[0].index is None:
        return every if named[0].type == "cuda" else []
    if any(each.type != "cuda" or each.index is None for each in named):
        raise ValueError(f"several devices are GPUs with their numbers, such as cuda:0,cuda:1, not {device}")
    return list(dict.fromkeys(each.index for each in named))


def _visible_names(gpus: list[int]) -> list[str]:
    """As CUDA_VISIBLE_DEVICES names them for a new process."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return [visible.split(",")[number].strip() if visible else str(number) for number in gpus]

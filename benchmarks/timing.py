"""Wall-clock timing for the benchmarks."""

import time
from collections.abc import Callable

import torch


def best_time(function: Callable[[], object], repeats: int = 3, warm_up: bool = True) -> float:
    """The shortest of several runs, in seconds, with any GPU work finished."""

    def run() -> float:
        start = time.perf_counter()
        function()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        return time.perf_counter() - start

    if warm_up:
        run()
    return min(run() for _ in range(repeats))

"""A progress bar, and lines that are printed past it."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def say(line: str, is_error: bool = False) -> None:
    # The streams are looked up now, because the progress bar stands in for them while it shows.
    stream = sys.stderr if is_error else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(line.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


@contextmanager
def progress_bar(total: float = 1.0) -> Iterator[Callable[[float], None]]:
    """A bar with the time left, on a terminal only."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

    console = Console(stderr=True, soft_wrap=True)
    with Progress(
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        "left",
        console=console,
        transient=True,
        disable=not console.is_terminal,
        redirect_stdout=sys.stdout.isatty(),
        speed_estimate_period=600,
    ) as progress:
        task = progress.add_task("", total=total)
        yield lambda work: progress.advance(task, work)

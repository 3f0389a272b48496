"""How long the command and the import take to start: ``python -m benchmarks.startup``."""

import subprocess
import sys
from functools import partial

from benchmarks.timing import best_time

_TIMED_IMPORT = "import time, torch; start = time.perf_counter(); {}; print(time.perf_counter() - start)"


def python(*arguments: str) -> str:
    return subprocess.check_output([sys.executable, *arguments], text=True)


def main() -> None:
    print("| start-up, best of five | s |\n|---|---|")
    print(f"| `sartorch --help` | {best_time(partial(python, '-m', 'sartorch', '--help'), 5):.2f} |")
    for statement in ("import sartorch", "from sartorch import despeckle, MuLoG"):
        seconds = min(float(python("-c", _TIMED_IMPORT.format(statement))) for _ in range(5))
        print(f"| `{statement}`, after torch | {seconds:.2f} |")


if __name__ == "__main__":
    main()

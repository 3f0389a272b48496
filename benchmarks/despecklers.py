"""Every despeckler on a folder of cases, in quality and time: ``python -m benchmarks.despecklers FOLDER``.

Prints one Markdown table: each case's kl, their geometric mean, the range of the power, and the total time.
"""

import argparse
import json
import time
from pathlib import Path
from statistics import geometric_mean

import sartorch
from benchmarks.score import PEERS, Case, cases, score
from sartorch.tasks.despeckling import METHODS

_MULOG = ["mulog:tv", "mulog:dncnn", "mulog:drunet", "mulog"]
DESPECKLERS = [*reversed([method for method in METHODS if method != "mulog"]), *_MULOG]


def measure(despeckler: str, case: Case) -> dict[str, float]:
    """The figures and the seconds of ``method`` or ``method:denoiser`` on a case, if it takes that case."""
    method, _, denoiser = despeckler.partition(":")
    if method == "cauchy" and case.noisy.shape[-1] > 1:
        return {}
    # A corner first, so that imports are not timed.
    sartorch.despeckle(case.noisy[:32, :32], case.looks, method, denoiser or None)
    start = time.perf_counter()
    estimate = sartorch.despeckle(case.noisy, case.looks, method, denoiser or None)
    return {"seconds": time.perf_counter() - start} | score(estimate, case.truth)


def row(name: str, results: list[dict[str, float]]) -> str:
    if not all(results):
        cells = [f"{result['kl']:.3f}" if result else "" for result in results]
        return f"| {' | '.join([name, *cells])} | | | |"
    divergences, powers = ([result[figure] for result in results] for figure in ("kl", "power"))
    seconds = f"{sum(result['seconds'] for result in results):.2f}" if "seconds" in results[0] else ""
    cells = [f"{kl:.3f}" for kl in (*divergences, geometric_mean(divergences))]
    return f"| {' | '.join([name, *cells, f'{min(powers):.2f} to {max(powers):.2f}', seconds])} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--despecklers", nargs="+", default=DESPECKLERS, metavar="METHOD[:DENOISER]")
    options = parser.parse_args()
    suite = list(cases(options.folder))
    headings = ["despeckler", *(case.name for case in suite), "geometric mean", "power", "seconds in all"]
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    for despeckler in options.despecklers:
        print(row(despeckler, [measure(despeckler, case) for case in suite]), flush=True)

    listing = options.folder / "reference.json"
    reference = json.loads(listing.read_text()) if listing.exists() else {}
    for peer in PEERS:
        if all(peer in reference.get(case.name, {}) for case in suite):
            print(
                row(f"{peer}, as recorded in reference.json", [reference[case.name][peer] for case in suite])
            )


if __name__ == "__main__":
    main()

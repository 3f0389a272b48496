"""Count what each task asks of a GPU: launches, waits for the host, and float64 values. Needs no GPU.

``python -m benchmarks.gpu_launches [CASE...] [--sites] [--against CHECKOUT]``, where the checkout is another
commit with its kernels built. The counts come from the pretend GPU in tests/kernels.
"""

import argparse
import json
import os
import subprocess
import sys
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import sartorch
from tests.kernels.pretend_gpu import pretend_gpu

Call = Callable[[], object]


def speckled(size: int, dates: int = 0, side: int = 64) -> Tensor:
    """Four looks of two flat fields, on the GPU: intensities if ``size`` is 1, else covariances."""
    generator = torch.Generator().manual_seed(0)
    batch = [dates] if dates else []
    vectors = torch.randn(*batch, side, side, size, 4, dtype=torch.complex64, generator=generator)
    vectors[..., side // 2 :, :, :] *= 2
    field = vectors @ vectors.mH / 4
    return (field[..., 0, 0].real.contiguous() if size == 1 else field).to("cuda")


def default_call(size: int) -> Call:
    return partial(sartorch.despeckle, speckled(size))


def calibrated_tile(size: int) -> Call:
    solver, tile = sartorch.tasks.make_despeckler().to("cuda").eval(), speckled(size)
    return partial(solver, tile, None, solver.calibrate(tile))


CASES: dict[str, Callable[[], Call]] = {
    "default-D1": partial(default_call, 1),
    "default-D3": partial(default_call, 3),
    "tile-D1": partial(calibrated_tile, 1),
    "tile-D3": partial(calibrated_tile, 3),
    "series": lambda: partial(sartorch.despeckle_series, speckled(1, 4)),
    "super-resolution": lambda: partial(sartorch.super_resolve, speckled(1, side=32)),
    "change": lambda: partial(sartorch.detect_change, speckled(3, 3, side=32), looks=4),
}


def count(case: Callable[[], Call]) -> dict[str, Counter[str]]:
    """The counts of a warmed-up call, by line of the package."""
    with pretend_gpu() as gpu, torch.no_grad():
        gpu.measure(case())
    return {"launches": gpu.launches, "waits": gpu.waits, "float64 values": gpu.doubles}


def totals_of(checkout: Path, names: list[str]) -> dict[str, list[int]]:
    """This file's counts with another checkout's package."""
    folders = os.pathsep.join(str(folder.resolve()) for folder in (checkout, Path(__file__).parents[1]))
    command = [sys.executable, __file__, "--json", *names]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": folders}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--sites", type=int, nargs="?", const=12, help="list this many lines of each count")
    parser.add_argument("--against", type=Path, help="a built checkout to compare with")
    parser.add_argument("--json", action="store_true", help="print the totals as JSON")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"unknown case {unknown.pop()!r}")
    names = [
        name for name in options.cases or CASES if name != "series" or "despeckle_series" in dir(sartorch)
    ]
    counts = {name: count(CASES[name]) for name in names}
    totals = {name: [counter.total() for counter in found.values()] for name, found in counts.items()}
    if options.json:
        print(json.dumps(totals))
        return
    before = totals_of(options.against, names) if options.against else {}
    print("| case | launches | waits | float64 values |\n|---|---|---|---|")
    for name, ours in totals.items():
        cells = [f"{total:,}" for total in ours]
        if name in before:
            cells = [f"{cell} (against {old:,})" for cell, old in zip(cells, before[name], strict=True)]
        print(f"| {name} | {' | '.join(cells)} |")
    for name, found in counts.items() if options.sites else ():
        for kind, counter in found.items():
            sites = ", ".join(f"{site} {number}" for site, number in counter.most_common(options.sites))
            print(f"\n{name}, {kind}: {sites or 'none'}")


if __name__ == "__main__":
    main()

"""A one-look quad-pol series with changes, beside the ``rabasar`` package: ``python -m benchmarks.series``.

The package needs NumPy 1, so it is installed into a venv of its own on first use.
"""

import argparse
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from torch import Tensor

import sartorch
from benchmarks.score import score
from benchmarks.speed import peer_python
from benchmarks.timing import best_time
from sartorch import speckle


def changing_fields(side: int) -> Tensor:
    """Eight dates, with a field that changes for good, a flood on two dates and a ship on one."""
    ground, other = (speckle.polsar_scene(speckle.landscape(side, seed)) for seed in (5, 6))
    truth, quarter = ground.repeat(8, 1, 1, 1, 1), side // 4
    truth[4:, :quarter, quarter:] = other[:quarter, quarter:]
    truth[2:4, -quarter:, : 2 * quarter] = 0.05 * ground.mean((0, 1))
    truth[6, 2 * quarter : 2 * quarter + 3, quarter : quarter + 3] = 50 * other.mean((0, 1))
    return truth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=64)
    parser.add_argument("--peer-venv", type=Path, default=Path("build/peer-venv"))
    options = parser.parse_args()
    truth = changing_fields(options.side)
    noisy, script = speckle.simulate(truth, 1, seed=0).numpy(), Path(__file__).with_name("peer_rabasar.py")
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "noisy.npy"), Path(folder, "clean.npy")
        np.save(source, noisy)
        command = [peer_python(options.peer_venv), script, source, "1", target]
        seconds = float(subprocess.check_output(command, text=True).split()[-1])  # type: ignore[arg-type]
        results = {"`rabasar` with BM3D": (np.load(target), seconds)}
    for name, despeckle in (("each date alone", sartorch.despeckle), ("series", sartorch.despeckle_series)):
        results[name] = despeckle(noisy, 1), best_time(partial(despeckle, noisy, 1))
    peer = score(results["`rabasar` with BM3D"][0], truth.numpy())["kl"]
    print(f"| filter | kl | over the peer's | power | s | times faster |\n{'|---' * 6}|")
    for name, (clean, taken) in results.items():
        kl, power = score(clean, truth.numpy()).values()
        print(f"| {name} | {kl:.3f} | {kl / peer:.2f} | {power:.3f} | {taken:.2f} | {seconds / taken:.0f} |")


if __name__ == "__main__":
    main()

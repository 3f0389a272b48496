"""Split Bregman and WisTV beside the same iterations on other libraries: ``python -m benchmarks.classical``.

Our times are of whole calls, checks included. Needs scikit-image.
"""

import argparse
import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

from benchmarks.timing import best_time
from sartorch import metrics, speckle
from sartorch.solvers import SplitBregman, WisTV

LOOKS, WEIGHT, PENALTY = 3.0, 2.0, 3.0


def split_bregman_in_numpy(noisy: np.ndarray, iterations: int) -> np.ndarray:
    """The paper's Algorithm 1, with its 4 Newton steps and 10 of Chambolle's iterations."""
    logs = np.log(noisy)
    z, u, b = logs, logs, np.zeros_like(logs)
    for _ in range(iterations):
        target = u + b
        for _ in range(4):
            ratio = np.exp(logs - z)
            z = z - (1 - ratio + PENALTY / LOOKS * (z - target)) / (ratio + PENALTY / LOOKS)
        u = denoise_tv_chambolle(z - b, weight=WEIGHT / PENALTY, eps=0, max_num_iter=10)
        b = b - (z - u)
    return np.exp(z)


def wistv_on_torch_linalg(noisy: Tensor, solver: WisTV, weight: float) -> Tensor:
    """The paper's Algorithm 1 on complex matrices, with eq. 17 solved by two eigendecompositions."""
    delta, rho, eye = solver.delta, solver.rho, torch.eye(noisy.shape[-1], device=noisy.device)
    power = noisy.diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None]
    gain = (math.log(3) / 2 * power / power.mean()).tanh() / power
    values, vectors = torch.linalg.eigh(gain * noisy)
    root = factor = vectors * values.clamp(min=0).sqrt()[..., None, :] @ vectors.mH
    covariance = extrapolated = gain * noisy + delta * eye
    down, right = torch.zeros_like(noisy), torch.zeros_like(noisy)
    norm = partial(torch.linalg.matrix_norm, keepdim=True)
    for _ in range(solver.iterations):
        psi = torch.linalg.inv(factor.mH @ factor + delta * eye)
        eta = psi @ factor.mH @ root / delta**0.5
        down = down + extrapolated.diff(dim=0, append=extrapolated[-1:]) / rho
        right = right + extrapolated.diff(dim=1, append=extrapolated[:, -1:]) / rho
        length = torch.hypot(norm(down), norm(right)).clamp(min=1)
        down, right = down / length, right / length
        divergence = down - down.roll(1, 0) + right - right.roll(1, 1)
        inertia = torch.maximum(2 * norm(divergence), 16 / rho * norm(covariance)).clamp(min=rho)
        a, columns = torch.linalg.eigh(weight * (eta @ eta.mH + psi) + inertia * eye)
        b, rows = torch.linalg.eigh(divergence)
        turned = rows.mH @ (weight * root @ eta.mH / delta**0.5 + inertia * factor) @ columns
        factor = rows @ (turned / (a[..., None, :] - b[..., :, None])) @ columns.mH
        previous, covariance = covariance, factor @ factor.mH + delta * eye
        extrapolated = 2 * covariance - previous
    return covariance / gain


def _timed(function: Callable[[], object], repeats: int) -> tuple[float, object]:
    results: list[object] = []
    return best_time(lambda: results.append(function()), repeats, warm_up=False), results[-1]


def _row(name: str, peer: str, ours: float, theirs: float, check: str) -> None:
    print(f"| {name} | {peer} | {ours:.3f} | {theirs:.2f} | {theirs / ours:.1f} | {check} |", flush=True)


def compare_split_bregman(side: int, iterations: int) -> None:
    truth = speckle.landscape(side).mean(-1)
    noisy = speckle.simulate(truth, LOOKS, seed=0)
    solvers = {
        f"{iterations} iterations": SplitBregman(WEIGHT, PENALTY, iterations=iterations, tolerance=0),
        f"our stop rule against {iterations} iterations": SplitBregman(WEIGHT, PENALTY),
    }
    ours = {name: _timed(partial(solver, noisy, LOOKS), 4) for name, solver in solvers.items()}
    for precision in ("float32", "float64"):
        theirs, expected = _timed(
            partial(split_bregman_in_numpy, noisy.numpy().astype(precision), iterations), 2
        )
        for name, (seconds, found) in ours.items():
            check = "Err {:.4f} against {:.4f}".format(
                *(metrics.relative_error(x, truth) for x in (found, expected))
            )
            _row(
                f"split Bregman, {side}x{side}, {name}",
                f"NumPy and scikit-image, {precision}",
                seconds,
                theirs,
                check,
            )


def compare_wistv(side: int, iterations: int) -> None:
    noisy = speckle.simulate(speckle.polsar_scene(speckle.landscape(side)), 4, seed=0)
    solver = WisTV(0.05, delta=0.01, normalisation="sigmoid", iterations=iterations, tolerance=0)
    ours, found = _timed(partial(solver, noisy, 4), 3)
    theirs, expected = _timed(partial(wistv_on_torch_linalg, noisy, solver, 0.05), 1)
    check = f"results differ by {metrics.relative_error(found, expected):.0e}"
    _row(
        f"WisTV, {side}x{side}, D=3, {iterations} iterations", "torch.linalg, complex64", ours, theirs, check
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=512, help="of split Bregman's image; WisTV's has half")
    parser.add_argument("--iterations", type=int, default=60, help="of split Bregman; WisTV does half")
    options = parser.parse_args()
    print(f"CPU, {torch.get_num_threads()} torch threads, our side in single precision\n")
    print("| task | peer | ours, s | peer, s | ratio | check |\n|---|---|---|---|---|---|")
    compare_split_bregman(options.side, options.iterations)
    compare_wistv(options.side // 2, options.iterations // 2)


if __name__ == "__main__":
    main()

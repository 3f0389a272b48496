"""Karakus and Achim's claim that Cauchy needs 10 to 15 iterations, and L1 450 to 500.

python -m benchmarks.convergence
"""

from collections.abc import Callable

import numpy as np
import torch
from deepinv.optim import Prior

from sartorch.operators.norm import squared_norm
from sartorch.operators.projection import Reprojection
from sartorch.prox.priors import GMC, L1, Cauchy
from sartorch.solvers.forward_backward import ForwardBackward
from sartorch.tasks.point_targets import drop_pulses, simulate_points

_SIZE, _SPACING, _MOST_ITERATIONS = 64, 0.2, 1000
_PRIORS: dict[str, Callable[[], Prior]] = {
    "Cauchy, weight 1, least gamma": lambda: Cauchy(),
    "Cauchy, weight 4, least gamma": lambda: Cauchy(weight=4),
    "Cauchy, weight 4, 5 x least gamma": lambda: Cauchy(weight=4, margin=5),
    "Cauchy, weight 400, 5 x least gamma": lambda: Cauchy(weight=400, margin=5),
    "L1, weight 0.25": lambda: L1(0.25),
    "L1, weight 1": lambda: L1(1),
    "GMC, weight 1": lambda: GMC(1),
}


@torch.no_grad()
def main() -> None:
    """Form 40 points from 70% of their pulses, to the paper's relative change of 1e-3."""
    random = np.random.default_rng(0)
    points = random.uniform(-0.45, 0.45, (40, 2)) * _SIZE * _SPACING
    amplitudes = 10 ** random.uniform(-1.5, 0, 40) * np.exp(2j * np.pi * random.random(40))
    exact, noisy = (
        simulate_points(points, amplitudes, pulses=64, frequencies=64, snr=snr, seed=0)
        for snr in (np.inf, 10)
    )
    clean, y = (torch.from_numpy(history.samples)[None, None] for history in (exact, noisy))
    mask = torch.from_numpy(drop_pulses(noisy, 0.3, 0).samples).isfinite()[None, None]
    whole, physics = (Reprojection(noisy, (_SIZE, _SIZE), _SPACING, mask=m) for m in (None, mask))
    norm = float(squared_norm(physics, physics.A_adjoint(y)).sqrt())
    # In this unit, the noise is that of a measurement by an operator of norm 1.
    unit = float((y - clean).abs().square().mean().sqrt()) / norm

    print("| penalty | iterations | error on the missing pulses, dB | accelerated: iterations | error, dB |")
    print("|---" * 5 + "|")
    for name, prior in _PRIORS.items():
        cells = []
        for accelerate in (False, True):
            solver = ForwardBackward(prior(), _MOST_ITERATIONS, 1e-3, accelerate=accelerate)
            solution = solver.solve(y * mask / unit, physics, sigma=norm, norm=norm)
            error = (whole.A(solution.x * unit) - clean)[~mask].norm() / clean[~mask].norm()
            cells += [str(int(solution.iterations)), f"{20 * error.log10():.1f}"]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

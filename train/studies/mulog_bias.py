"""Fig. 7 of the MuLoG paper: the 2017 method beside the exact derivatives, as the looks grow."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from sartorch import metrics, speckle
from sartorch.solvers.mulog import MuLoG, Problem, State

from .penalty_tables import Row, write_table


class _ApproximateGradientOnly(MuLoG):
    """The 2017 gradient on the observed covariance, to tell its effect from the 2017 data term's."""

    def step(self, iteration: int, state: State, problem: Problem) -> State:
        return super().step(iteration, state, problem._replace(covariance=problem.planes))


@torch.no_grad()
def reproduce(side: int, looks: Sequence[float], denoiser: str, seed: int, output_dir: str) -> list[Row]:
    """Eq. 36, and the bias ``|mean(Z) - I| / sqrt(D)`` of the residual Z, on a scene of eq. 34."""
    truth = speckle.polsar_scene(speckle.landscape(side, seed))
    solvers = {
        "2017": MuLoG(denoiser, approximate=True),
        "2017 gradient only": _ApproximateGradientOnly(denoiser, approximate=True),
        "exact": MuLoG(denoiser),
    }
    rows = []
    residuals: dict[str, np.ndarray] = {}
    for number in looks:
        noisy = speckle.simulate(truth, number, seed=seed)
        results = {name: solver(noisy, number) for name, solver in solvers.items()}
        row: Row = {"L": number}
        row |= {f"KL, {name}": number * metrics.wishart_kl(x, truth) for name, x in results.items()}
        rows.append(
            row
            | {f"bias, {name}": metrics.residual_statistics(x, noisy)["bias"] for name, x in results.items()}
        )
        residuals |= {
            f"{name}, L={number}": metrics.residual_picture(x, noisy) for name, x in results.items()
        }
    metrics.save_panels(residuals, Path(output_dir, "residuals.png"), columns=len(solvers))

    figure = Figure((9, 3.5), layout="constrained")
    for axes, quantity in zip(figure.subplots(1, 2), ("KL", "bias"), strict=True):
        for name in solvers:
            axes.loglog(looks, [row[f"{quantity}, {name}"] for row in rows], "o-", label=name)
        axes.set(
            xlabel="looks", title="symmetric KL divergence" if quantity == "KL" else "bias of the residual"
        )
        axes.legend()
    figure.savefig(Path(output_dir, "figure-7.png"))
    return write_table(rows, output_dir)

"""Fig. 4 of the MuLoG paper: the closed-form derivatives beside finite differences, along Algorithm 3."""

from collections.abc import Iterator
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from sartorch import speckle
from sartorch.linalg import map_planes
from sartorch.prox.wishart_likelihood.objective import WishartObjective, apply_metric, dot
from sartorch.solvers.mulog import MuLoG, Problem, State

from .penalty_tables import Row, write_table

_EPSILON = 1e-3


class _RecordingMuLoG(MuLoG):
    """Keeps the target, the beta and the problem of each data step."""

    def __init__(self, denoiser: str) -> None:
        super().__init__(denoiser)
        self.data_steps: list[tuple[Tensor, Tensor, Problem]] = []

    def step(self, iteration: int, state: State, problem: Problem) -> State:
        following = super().step(iteration, state, problem)
        self.data_steps.append((following.z + following.d, state.beta, problem))
        return following


@torch.no_grad()
def reproduce(side: int, looks: float, steps: int, seed: int, output_dir: str) -> list[Row]:
    """Run ``steps`` quasi-Newton steps on the data term of each ADMM iteration, in double precision."""
    truth = speckle.polsar_scene(speckle.landscape(side, seed).double())
    solver = _RecordingMuLoG("tv")
    solver(speckle.simulate(truth, looks, seed=seed), looks)
    runs = [torch.stack(list(_quasi_newton(*data_step, steps))) for data_step in solver.data_steps]
    _plot(runs, Path(output_dir, "figure-4.png"))
    return write_table([_summary(number, run) for number, run in enumerate(runs, 1)], output_dir)


def _quasi_newton(target: Tensor, beta: Tensor, problem: Problem, steps: int) -> Iterator[Tensor]:
    """At each step: F, |g|^2, <g, u> and its finite difference, gamma and its finite difference."""
    transform = problem.transform
    mixing = transform.axes * transform.noise[:, None]
    looks, metric = problem.context.looks.view(-1, 1, 1, 1), beta * transform.metric()

    def objective(x: Tensor) -> WishartObjective:
        return WishartObjective(
            transform.to_logs(x), transform.to_logs(target), problem.covariance, looks, metric
        )

    probe = torch.randn(target.shape, dtype=target.dtype, generator=torch.Generator().manual_seed(0))
    x = (beta * target + transform.to_channels(map_planes("log", problem.covariance))) / (beta + 1)
    for _ in range(steps + 1):
        here = objective(x)
        gradient = apply_metric(mixing.mT, here.gradient())
        direction = torch.nn.functional.normalize(gradient, dim=1, eps=1e-300)
        moved = apply_metric(mixing, direction)
        gamma = dot(moved, here.hessian(moved))
        # Central differences, whose error is of second order; the paper's eq. 29 is one-sided.
        ahead, behind = (objective(x + sign * _EPSILON / 100 * probe).value() for sign in (1, -1))
        slope = (ahead - behind) / (2 * _EPSILON / 100)
        ahead, behind = (objective(x + sign * _EPSILON * direction).value() for sign in (1, -1))
        curvature = (ahead - 2 * here.value() + behind) / _EPSILON**2
        figures = here.value(), dot(gradient, gradient), dot(gradient, probe), slope, gamma, curvature
        yield torch.cat(figures).flatten(1)
        x = x - gradient / (beta + (gamma - beta).abs())


def _summary(number: int, run: Tensor) -> Row:
    """``run`` is (steps + 1, 6, pixels). Errors are the worst pixel's, relative to the typical size."""
    value, energy, slope, slope_check, gamma, gamma_check = run.unbind(1)
    return {
        "ADMM iteration": number,
        "F falls at every step": bool((value.sum(1).diff() <= 0).all()),
        "log10 of the fall in g^2": float((energy[0].sum() / energy[-1].sum()).log10()),
        "log10 error of <g, u>": float(((slope - slope_check).abs().max() / slope[0].std()).log10()),
        "log10 error of gamma": float(((gamma - gamma_check).abs().max() / gamma.mean()).log10()),
        "range of gamma": float(gamma.mean(1).max() / gamma.mean(1).min() - 1),
    }


def _plot(runs: list[Tensor], path: Path) -> None:
    figure = Figure((13, 3.4), layout="constrained")
    panels = figure.subplots(1, 4)
    for number, run in enumerate(runs):
        means, colour = run.mean(2), f"C{number}"
        for axes, column in zip(panels, (0, 1, 2, 4), strict=True):
            axes.plot(means[:, column], color=colour, label=f"ADMM iteration {number + 1}")
        for axes, column in zip(panels[2:], (3, 5), strict=True):
            axes.plot(means[:, column], "o", color=colour, fillstyle="none")
    titles = (
        "$F(x)$",
        r"$\|g\|^2$",
        r"$\langle g, u \rangle$; circles: differences",
        r"$\gamma$; circles: differences",
    )
    for axes, title in zip(panels, titles, strict=True):
        axes.set(title=title, xlabel="quasi-Newton step")
    panels[1].set_yscale("log")
    panels[1].legend(fontsize="small")
    figure.savefig(path)

"""A fixed number of forward-backward iterations, as a network to train."""

import torch
from deepinv.physics import LinearPhysics
from torch import Tensor, nn

from sartorch.prox.cauchy_penalty import Scalar
from sartorch.prox.priors import Cauchy
from sartorch.solvers.forward_backward import DataTerm, Regulariser, backward_step


class UnrolledForwardBackward(nn.Module):
    """``ForwardBackward`` with a learnt step s, penalty strength w and momentum m in each iteration:

        z = x + m (x - previous x);    x <- prox_{w s / L}(z - (s / L) A^H (A z - y) / sigma^2)

    It starts out as the plain iteration, with s = w = 1 and m = 0. Trained steps may be far longer than
    convergence allows. A ``Cauchy`` prior with no fixed gamma follows them, so that its prox stays convex.
    The parameters of ``prior``, which may be a denoiser, are trained too.
    """

    def __init__(self, prior: Regulariser | None = None, iterations: int = 8) -> None:
        super().__init__()
        if iterations < 1:
            raise ValueError(f"iterations must be 1 or more, not {iterations}")
        self.prior = Cauchy() if prior is None else prior
        self.log_steps = nn.Parameter(torch.zeros(iterations))
        self.log_strengths = nn.Parameter(torch.zeros(iterations))
        self.momenta = nn.Parameter(torch.zeros(iterations))

    def forward(
        self,
        y: Tensor,
        physics: LinearPhysics,
        sigma: Scalar = 1.0,
        start: Tensor | None = None,
        norm: Scalar | None = None,
    ) -> Tensor:
        """The estimate ``(B, ...)``. The arguments are those of ``ForwardBackward.solve``."""
        data = DataTerm.of(y, physics, sigma, norm)
        x = previous = data.start(start)
        for log_step, log_strength, momentum in zip(
            self.log_steps, self.log_strengths, self.momenta, strict=True
        ):
            step = log_step.exp() / data.lipschitz
            ahead = x + momentum * (x - previous)
            moved = ahead - step * data.gradient(ahead)
            previous, x = x, backward_step(self.prior, moved, step * log_strength.exp())[0]
        return x

"""A fixed number of forward-backward iterations, as a network to train."""

from os import PathLike

from sartorch.solvers.forward_backward import ForwardBackward, Problem, Regulariser, State


class UnrolledForwardBackward(ForwardBackward):
    """``ForwardBackward(learnable=True)``, except that each prox starts afresh and ``GMC`` is a threshold.

    Each iteration learns a step s, a strength w of the penalty and a momentum m:

        z = x + m (x - previous x);    x <- prox_{w s / L}(z - (s / L) A^H (A z - y) / sigma^2)
    """

    def __init__(
        self,
        prior: Regulariser | str | PathLike[str] | None = None,
        iterations: int = 8,
        *,
        tied: bool = True,
        checkpoint: bool = False,
    ) -> None:
        super().__init__(prior, iterations, learnable=True, tied=tied, checkpoint=checkpoint)

    def step(self, iteration: int, state: State, problem: Problem) -> State:
        return super().step(iteration, state._replace(memory=None), problem)

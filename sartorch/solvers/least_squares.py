"""The data term of a linear inverse problem."""

from typing import NamedTuple

import torch
from deepinv.physics import LinearPhysics
from torch import Tensor

from sartorch import checks
from sartorch.kernels.tracing import has_values
from sartorch.operators.norm import energy, per_item, squared_norm
from sartorch.prox.cauchy_penalty import Scalar

# Power iteration approaches the Lipschitz constant from below, and descent needs a bound from above.
HEADROOM = 1.05


class DataTerm(NamedTuple):
    """``|y - A x|^2 / (2 sigma^2)``. The variance and the Lipschitz constant broadcast over ``x``."""

    y: Tensor
    physics: LinearPhysics
    back_projection: Tensor
    variance: Tensor
    lipschitz: Tensor

    @classmethod
    def of(cls, y: Tensor, physics: LinearPhysics, sigma: Scalar, norm: Scalar | None) -> "DataTerm":
        """Check the measurements, and find the Lipschitz constant unless ``norm`` gives ``|A|``."""
        if not isinstance(physics, LinearPhysics):
            raise ValueError(f"physics must be a deepinv LinearPhysics, not {type(physics).__name__}")
        if y.dtype in (torch.float16, torch.bfloat16):
            raise ValueError(f"the measurements need single or double precision, not {y.dtype}")
        back = physics.A_adjoint(y)
        if anywhere(~back.isfinite()):
            raise ValueError(
                "the measurements hold NaN or infinity; set them to zero and mask them in physics"
            )

        def positive(name: str, value: Scalar) -> Tensor:
            if isinstance(value, int | float):
                return per_item(back.real.new_full((len(back),), checks.positive(name, value)), back)
            values = torch.as_tensor(value, dtype=back.real.dtype, device=back.device)
            if values.numel() not in (1, len(back)) or anywhere(~(values.isfinite() & (values > 0))):
                raise ValueError(f"{name} must be a positive number, or one per image, not {value}")
            return per_item(values.flatten().expand(len(back)), back)

        if norm is None:
            # An item with no measurements has norm zero, and any step suits it.
            squares = squared_norm(physics, back)
            norm = torch.where(squares > 0, squares, 1).sqrt()
        variance = positive("sigma", sigma).square()
        return cls(y, physics, back, variance, HEADROOM * positive("norm", norm).square() / variance)

    def start(self, given: Tensor | None) -> Tensor:
        """The given start, or else one gradient step from zero."""
        back = self.back_projection
        if given is None:
            return back / (self.variance * self.lipschitz)
        if given.shape != back.shape:
            raise ValueError(f"start has shape {tuple(given.shape)}, but the unknown has {tuple(back.shape)}")
        return given.to(back)

    def cost(self, x: Tensor) -> Tensor:
        return energy(self.y - self.physics.A(x)) / (2 * self.variance.flatten())

    def gradient(self, x: Tensor) -> Tensor:
        return self.physics.A_adjoint(self.physics.A(x) - self.y) / self.variance

    def curvature(self, x: Tensor) -> Tensor:
        return self.physics.A_adjoint(self.physics.A(x)) / self.variance


def anywhere(condition: Tensor) -> bool:
    """Whether a condition is known to hold somewhere."""
    return has_values(condition) and bool(condition.any())

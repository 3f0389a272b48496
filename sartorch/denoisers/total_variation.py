"""Total variation as a Gaussian denoiser."""

from torch import Tensor, nn

from sartorch.prox.total_variation import tv


class TV(nn.Module):
    """``denoiser(x, sigma)`` on ``(B, C, H, W)``: the TV prox of each plane at weight ``strength * sigma^2``.

    ``sigma`` is a number or one per image. No state is kept between calls.
    """

    def __init__(self, strength: float = 0.88, iterations: int = 15) -> None:
        super().__init__()
        self.strength, self.iterations = strength, iterations

    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        weight = self.strength * sigma**2
        return tv(x, weight.reshape(-1, 1, 1, 1) if isinstance(weight, Tensor) else weight, self.iterations)

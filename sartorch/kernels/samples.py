"""A fixed, well-conditioned input for each kernel, on which it must agree with its torch code."""

import torch
from torch import Tensor

Sample = tuple[list[Tensor], list[float]]


def samples(name: str, size: int, height: int = 5, width: int = 13) -> list[Sample]:
    """Inputs, in double precision on the CPU, and settings: one pair for each branch of a kernel.

    The default grid has two images, and ends part of the way through a block of threads.
    """
    generator = torch.Generator().manual_seed(size)
    entries, batch = size * size, 2

    def uniform(low: float, high: float, *shape: int) -> Tensor:
        return torch.empty(shape, dtype=torch.float64, device="cpu").uniform_(low, high, generator=generator)

    def planes(count: int, low: float, high: float) -> Tensor:
        return uniform(low, high, batch, count, height, width)

    def covariance() -> Tensor:
        # A dominant diagonal makes it positive definite, and a steep one keeps the eigenvalues apart.
        diagonal = planes(size, 1, 1.2) * torch.arange(1, size + 1, device="cpu").view(-1, 1, 1)
        return torch.cat([diagonal, planes(entries - size, -0.5, 0.5) / size], 1)

    def wishart(*extra: Tensor) -> list[list[Tensor]]:
        root = uniform(-1, 1, batch, entries, entries) / entries
        metrics = root @ root.mT + torch.eye(entries, device="cpu"), uniform(1, 2, batch, 1, 1)
        return [[planes(entries, -0.5, 0.5), covariance(), planes(1, 1, 4), m, *extra] for m in metrics]

    match name:
        case "condition":
            return [([covariance()], [1.5])]
        case "eigh":
            matrices = uniform(-0.5, 0.5, batch * height * width, size, size, 2) / size
            matrices[..., 0] += torch.arange(size, device="cpu").diag()
            return [([matrices.view(1, 2 * entries, 1, -1)], [])]
        case "gamma_prox":
            return [([planes(1, -3, 3), planes(1, -3, 3), planes(1, 0.1, 4)], [])]
        case "matrix_function":
            return [([covariance()], [function]) for function in range(3)]
        case "matrix_derivative":
            return [([covariance(), planes(entries, -1, 1)], [function]) for function in range(3)]
        case "proportionality":
            # Two strong channels, far apart in every date, so that the fit settles in a few steps.
            dates = [covariance() for _ in range(3)]
            for date, field in enumerate(dates):
                field[:, 0] += 40 * size * (1 + date)
                field[:, 1] += 4 * size * (3 - date)
                field[:, size] += 20 * size * (date - 1)
            inputs = [torch.cat(dates, 1), planes(3, 20, 30)]
            cases = (1, -1), (min(2, size - 1), 2)
            return [(inputs, [3, rank, 0, date, 12, 0, 1e-6, 1e-2]) for rank, date in cases]
        case "total_variation":
            dual = planes(2, -0.1, 0.1)
            dual[:, 0, -1] = dual[:, 1, :, -1] = 0
            inputs = [planes(1, -1, 1), uniform(0.2, 0.4, batch)]
            return [(inputs, [3, False]), ([*inputs, dual], [3, True])]
        case "wishart_adjoint":
            return [(inputs, [number]) for number, inputs in enumerate(wishart(planes(entries, -1, 1)))]
        case "wishart_prox":
            return [(inputs, [number, 1e-4, 6]) for number, inputs in enumerate(wishart())]
        case "wistv_dual":
            return [([planes(2 * entries, -0.3, 0.3), covariance(), covariance(), planes(1, 1, 2)], [4])]
        case "wistv_primal":
            factor = planes(2 * entries, -0.3, 0.3) / size
            factor[:, :: 2 * size + 2] += 1
            return [([factor, covariance(), planes(2 * entries, -0.3, 0.3), planes(1, 1, 2)], [4, 0.1])]
    raise ValueError(f"the kernel {name} has no sample input")

"""Losses on planes ``(B, D*D, H, W)``. Each gives one value per image, over its valid pixels."""

import torch
from torch import Tensor

from sartorch.linalg import dimension, map_planes, trace
from sartorch.speckle.smoothing import masked_blur


def masked_mean(values: Tensor, mask: Tensor) -> Tensor:
    """The mean ``(B,)`` over valid pixels of the sum over planes."""
    return torch.where(mask, values, 0).sum((1, 2, 3)) / mask.sum((1, 2, 3)).clamp(min=1)


def wishart_divergence(logs: Tensor, truth_logs: Tensor, mask: Tensor) -> Tensor:
    """The symmetric Wishart divergence per look, tr(A B^-1 + B A^-1) - 2 D, from the two logarithms."""
    one_way = map_planes("exp", logs) * map_planes("exp", -truth_logs)
    other_way = map_planes("exp", -logs) * map_planes("exp", truth_logs)
    return masked_mean((one_way + other_way).sum(1, keepdim=True) - 2 * dimension(logs), mask)


def wishart_likelihood(logs: Tensor, observed: Tensor, mask: Tensor) -> Tensor:
    """Minus the log-likelihood per look, tr(log Sigma + Sigma^-1 C). Its mean is least at the truth."""
    return masked_mean(trace(logs) + (map_planes("exp", -logs) * observed).sum(1, keepdim=True), mask)


def power_error(logs: Tensor, noisy: Tensor, mask: Tensor) -> Tensor:
    """The logarithm of the estimate's mean span over the data's."""
    return (masked_mean(trace(map_planes("exp", logs)), mask) / masked_mean(trace(noisy), mask)).log()


def finest_detail(logs: Tensor, mask: Tensor) -> Tensor:
    """The mean distance of each pixel's logarithm from that of its nearest neighbours."""
    detail = logs - masked_blur(logs, mask, 1.0, radius=2)
    return masked_mean((detail.square().sum(1, keepdim=True) + 1e-6).sqrt(), mask)

"""The memory layout of convolution weights."""

import torch
from torch import nn


def use_channels_last(module: nn.Module) -> None:
    """Store the convolutions' weights channels last, so that their features are too, with no reordering.

    ``module.to(memory_format=...)`` would do the same, but fails on fake tensors.
    """
    for layer in module.modules():
        if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d):
            layer.weight = nn.Parameter(layer.weight.detach().contiguous(memory_format=torch.channels_last))

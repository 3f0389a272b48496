"""The default denoiser: a cascade of small U-Nets, trained through MuLoG. docs/model-card.md describes it."""

from sartorch.denoisers.speckle_net.network import Memory, SpeckleNet

__all__ = ["Memory", "SpeckleNet"]

"""The prox of the Wishart likelihood: its objective, Newton's method and its derivatives."""

from sartorch.prox.wishart_likelihood.prox import WishartProx, wishart

__all__ = ["WishartProx", "wishart"]

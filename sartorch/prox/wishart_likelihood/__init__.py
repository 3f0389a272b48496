"""The prox of the Wishart likelihood: its objective, Newton's method and its derivatives."""

from sartorch.prox.wishart_likelihood.prox import WishartProx, negative_log_likelihood, wishart

__all__ = ["WishartProx", "negative_log_likelihood", "wishart"]

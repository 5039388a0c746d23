"""Losses for `tune`. Any JAX function from a controller to a scalar is one too."""

from ._tuning.losses import certified_gap, mean_cost, softened_gap, tail_cost, worst_cost

__all__ = ["certified_gap", "mean_cost", "softened_gap", "tail_cost", "worst_cost"]

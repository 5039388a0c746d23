"""How each round's points are shared among the kinds of chain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .audit import Finding

# No kind of point ever gets less than this share of a round.
_LEAST_SHARE = 0.12
# Samples for each chain that is wanted, and the fewest that give a usable estimate.
_SAMPLES_PER_CHAIN = 3
_LEAST_SAMPLES = 150
# The length expected of a chain before any is known.
_FIRST_LENGTH = 5.0


class Order(NamedTuple):
    """For each kind: the points to add, the chains to look for, and the samples to draw."""

    points: Float[np.ndarray, " kinds"]
    chains: Int[np.ndarray, " kinds"]
    samples: Int[np.ndarray, " kinds"]


class Allotment:
    """Shares by what the last round found lacking, each kind with its weight."""

    def __init__(self, weights: Sequence[float]) -> None:
        self.weights = np.array(weights)
        self.shares = np.full(len(weights), 1 / len(weights))
        # The mean length of the last round's chains.
        self.lengths = np.full(len(weights), _FIRST_LENGTH)

    def order(self, points: float) -> Order:
        rooms = self.shares * points
        chains = np.ceil(rooms / self.lengths).astype(int)
        return Order(rooms, chains, np.maximum(_SAMPLES_PER_CHAIN * chains, _LEAST_SAMPLES))

    def weigh(self, findings: list[Finding]) -> float:
        """Set the next round's shares, and return all that is lacking."""
        needs = np.zeros(len(self.weights))
        needs[: len(findings)] = [min(finding.shortfall, 1.0) for finding in findings]
        needs *= self.weights
        self.shares = (needs / (needs.sum() or 1.0)).clip(_LEAST_SHARE)
        self.shares /= self.shares[: len(findings)].sum()
        return needs.sum()

    def note(self, kind: int, points: int, chains: int) -> None:
        if chains:
            self.lengths[kind] = points / chains

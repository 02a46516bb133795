"""The two things that "a group's effect" can mean."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayesfrail.analysis.draws import Draws
from bayesfrail.runtime.arrays import Floats
from bayesfrail.runtime.blocks import blocks

EFFECTS = {
    "residual": "the effect left after all covariates",
    "whole": "the whole effect, group-level covariates included",
}


@dataclass(frozen=True)
class Effects:
    """Each group's multiplier on the hazard, draws × groups, and the median group's in each draw."""

    draws: Draws
    multiplier: Floats
    median: Floats

    @classmethod
    def of(cls, draws: Draws, effect: str) -> Self:
        if effect == "residual" or not len(draws.model._outline.group_columns):
            return cls(draws, draws.frailty, draws.median_frailty)
        whole, median = np.empty(draws.frailty.shape), np.empty(len(draws))
        for block in blocks(*whole.shape):
            whole[block] = draws.frailty[block] * np.exp(_by_covariates(draws, block))
            # The law says nothing of the covariates' part, so the median is that of the groups at hand.
            median[block] = np.median(whole[block], axis=1)
        return cls(draws, whole, median.clip(min=1e-300))

    def ratio(self, groups: slice | np.ndarray) -> Floats:
        """Groups × draws: the multiplier over the median group's."""
        ratio: Floats = np.ascontiguousarray(self.multiplier[:, groups].T) / self.median
        return ratio

    def expected(self) -> Floats:
        """The events that each group would be expected to have in its time at risk, were it the median group."""
        draws = self.draws
        assert draws.exposure is not None
        total = np.zeros(self.multiplier.shape[1])
        for block in blocks(*self.multiplier.shape):
            own = 1.0 if self.multiplier is draws.frailty else np.exp(_by_covariates(draws, block))
            total += self.median[block] @ (draws.exposure[block] / own)
        return total / len(draws)


def explained(draws: Draws) -> Floats:
    """In each draw, by what share the groups' log hazards vary less once their covariates are allowed for.

    Unlike the covariates' own share of the variance, this is not inflated by noise in their coefficients:
    for covariates without effect it falls on both sides of zero.
    """
    shares = np.empty(len(draws))
    for block in blocks(*draws.frailty.shape):
        left = np.log(draws.frailty[block].clip(min=1e-300))
        shares[block] = 1 - left.var(axis=1) / (left + _by_covariates(draws, block)).var(axis=1)
    return shares


def _by_covariates(draws: Draws, block: slice) -> Floats:
    outline = draws.model._outline
    return draws.coef[block][:, outline.group_columns] @ outline.group_x

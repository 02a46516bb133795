"""A Cox fit record by record: the sums that every residual and every check of the fit is made of.

The partial likelihood is a sum over *steps*. Under Breslow's rule an event time of a stratum is one step.
Under Efron's, d tied events are d steps, and in step k = 0 ... d - 1 the tied records count for 1 - k/d.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from bayesfrail.data.records import Records
from bayesfrail.likelihood.cox import RiskSets
from bayesfrail.model.model import Model
from bayesfrail.runtime.arrays import Floats, Indices
from bayesfrail.runtime.errors import ModelError


def score_residuals(model: Model, coef: Floats, log_frailty: Floats) -> Floats:
    """Records × terms: each record's part of the score, per unit of its weight."""
    steps = Steps.of(model, coef, log_frailty)
    return steps.scores(steps.x)


def linear_predictor(model: Model, coef: Floats, log_frailty: Floats) -> Floats:
    """Each record's log relative hazard, with covariates and offset centred as the kernels have them."""
    records, patterns = model._records, model._layout.patterns
    # Column by column, so that equal rows give equal sums: a matrix product does not promise that.
    predictor: Floats = records.offset - patterns.mean_offset + log_frailty[patterns.herd]
    for column, mean, beta in zip(records.x.T, records.means, coef, strict=True):
        predictor += (column - mean) * beta
    return predictor


def summing(codes: Indices, size: int) -> Any:
    """The sparse matrix that adds up the rows under each code."""
    return csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), (size, len(codes)))


def require_steps(what: str, model: Model) -> None:
    """Refuse a model whose likelihood is not a sum over steps."""
    ties = getattr(model.baseline, "ties", None)
    if ties not in ("efron", "breslow"):
        found = f'ties="{ties}"' if ties else f"a {type(model.baseline).__name__.lower()} baseline"
        raise ModelError(
            f"{what} needs the risk sets of a Cox fit with Efron's or Breslow's rule for ties, and this "
            f'model has {found}. Fit the same formula with baseline="cox".'
        )


@dataclass(frozen=True)
class Steps:
    """The steps of a partial likelihood at given relative hazards.

    Methods take and give matrices, with a row per record or per step and any number of columns.
    """

    records: Records
    sets: RiskSets
    #: Each record's relative hazard, as a column.
    risk: Floats
    #: The slot of each step, and the share of that slot's events that has left before it (a column).
    slot: Indices
    gone: Floats

    @classmethod
    def of(cls, model: Model, coef: Floats, log_frailty: Floats) -> Self:
        sets = model._layout
        assert isinstance(sets, RiskSets)
        terms = sets.spells.terms.astype(np.int64)
        slot = np.repeat(np.arange(len(terms)), terms)
        gone = (np.arange(len(slot)) - (np.cumsum(terms) - terms)[slot]) / terms[slot]
        risk = np.exp(linear_predictor(model, coef, log_frailty))
        return cls(model._records, sets, risk[:, None], slot, gone[:, None])

    @cached_property
    def x(self) -> Floats:
        """The centred covariates."""
        return np.ascontiguousarray(self.records.x - self.records.means)

    @property
    def weight(self) -> Floats:
        return self.records.weight[:, None]

    @property
    def event(self) -> Floats:
        return self.records.event[:, None].astype(np.float64)

    @property
    def times(self) -> Floats:
        """The time of each step."""
        return self.sets.times[self.slot]

    @cached_property
    def mass(self) -> Floats:
        """The weight of the events in each step."""
        return self.failing(self.weight)

    @cached_property
    def denominator(self) -> Floats:
        return self.at_risk(self.weight * self.risk)

    @cached_property
    def hazard(self) -> Floats:
        """The baseline's increment in each step."""
        return self.mass / self.denominator

    @cached_property
    def expected(self) -> Floats:
        """Each record's cumulative hazard over its time at risk."""
        return self.risk * self.lived(self.hazard)

    def at_risk(self, values: Floats) -> Floats:
        """For each step, the sum of the records' values over its risk set."""
        by_slot = _exactly(lambda part: np.cumsum((self._moves @ part)[::-1], axis=0)[::-1], values)
        sums: Floats = by_slot[self.slot] - self.gone * (self._deaths @ values)[self.slot]
        return sums

    def failing(self, values: Floats) -> Floats:
        """For each step, its equal share of the values of the records that fail at its time."""
        shares: Floats = (self._deaths @ values)[self.slot] / self.sets.spells.terms[self.slot, None]
        return shares

    def lived(self, values: Floats) -> Floats:
        """For each record, the sum of the steps' values over its time at risk."""
        whole = _exactly(lambda part: self._moves.T @ np.cumsum(part, axis=0), self.by_slot(values))
        sums: Floats = whole - self._deaths.T @ self.by_slot(self.gone * values)
        return sums

    def at_event(self, values: Floats) -> Floats:
        """For each record, the mean of the steps' values at the time of its event; 0 without an event."""
        means: Floats = self._deaths.T @ self.by_slot(values / self.sets.spells.terms[self.slot, None])
        return means

    def by_slot(self, values: Floats) -> Floats:
        sums: Floats = self._slots @ values
        return sums

    def mean(self, z: Floats) -> Floats:
        """For each step, the mean of `z` over its risk set, weighted by hazard."""
        return self.at_risk(self.weight * self.risk * z) / self.denominator

    def schoenfeld(self, z: Floats) -> Floats:
        """For each record with an event, its `z` less the mean of those at risk then; 0 for the others."""
        return self.event * z - self.at_event(self.mean(z))

    def scores(self, z: Floats, g: Floats | float = 1.0) -> Floats:
        """Each record's ∫ g (z - mean z) dM: its score for a covariate z·g(t), per unit of weight.

        `g` is a column with a value per step.
        """
        mean, hazard = self.mean(z), g * self.hazard
        observed = z * self.at_event(g * np.ones_like(hazard)) - self.at_event(g * mean)
        return observed - self.risk * (z * self.lived(hazard) - self.lived(hazard * mean))

    def curvature(self, z: Floats, g: Floats | float = 1.0) -> Floats:
        """Records × columns, such that `y.T @ curvature(z, g)` is Σ mass · g · cov(y, z) over the steps.

        With g = 1 that is the information between the covariates y and z.
        """
        hazard = g * self.hazard
        return self.weight * self.risk * (z * self.lived(hazard) - self.lived(hazard * self.mean(z)))

    @cached_property
    def _slots(self) -> Any:
        return summing(self.slot, len(self.sets.times))

    @cached_property
    def _moves(self) -> Any:
        """Slots × records: +1 in a record's last slot and -1 in the one before its first."""
        size = len(self.sets.times)
        return summing(self.sets.end, size) - summing(self.sets.begin, size)

    @cached_property
    def _deaths(self) -> Any:
        """Slots × records: 1 where a record has its event."""
        rows = np.flatnonzero(self.records.event)
        return csr_array((np.ones(len(rows)), (self.sets.end[rows], rows)), self._moves.shape)


def _exactly(add_up: Callable[[Floats], Floats], values: Floats) -> Floats:
    """Sums and differences of the rows of `values`, with twice the usual number of digits.

    A risk set's sum is a difference of running sums, which one very large risk would wipe out. So each
    value is split into a part on a grid so coarse that sums of such parts are exact, and a small rest.
    """
    coarse = 4 * np.abs(values).sum(axis=0)
    high = (values + coarse) - coarse
    return add_up(high) + add_up(values - high)

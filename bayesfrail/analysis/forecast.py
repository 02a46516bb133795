"""What draws of a fit say of given rows over time. Every result is draws × rows × times."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from bayesfrail.analysis.baseline import Curve
from bayesfrail.analysis.draws import Draws
from bayesfrail.data.new_rows import NEW, NewRows
from bayesfrail.data.times import TIE
from bayesfrail.runtime.arrays import Floats, Indices
from bayesfrail.runtime.blocks import blocks

#: Gauss-Legendre nodes between two bends of a cumulative hazard.
_RULE = np.polynomial.legendre.leggauss(24)
#: Parts into which such a stretch is cut where the causes' shares of the hazard change along it.
_PARTS = 32


@dataclass(frozen=True)
class Forecast:
    """Some rows under the draws of one fit. Times are 1 × T, or draws × T."""

    draws: Draws
    curves: list[Curve]
    rows: NewRows

    def only(self, places: Indices) -> Self:
        return type(self)(
            self.draws, self.curves, NewRows(*(array[places] for array in vars(self.rows).values()))
        )

    @property
    def risk(self) -> Floats:
        """Draws × rows: the multiplier of the baseline, with the frailty if the group is known."""
        model, rows = self.draws.model, self.rows
        predictor = (
            self.draws.coef @ (rows.x - model._records.means).T + rows.offset - model._outline.mean_offset
        )
        risk: Floats = np.exp(predictor) * np.where(rows.group == NEW, 1, self.draws.frailty[:, rows.group])
        return risk

    @property
    def knots(self) -> Floats:
        return np.unique(np.concatenate([self.curves[s].knots for s in np.unique(self.rows.stratum)]))

    def cumulative_hazard(self, times: Floats) -> Floats:
        return self._at(times)[0]

    def survival(self, times: Floats) -> Floats:
        return np.exp(-self._at(times)[0])

    def hazard(self, times: Floats) -> Floats:
        return self._baseline(lambda curve: curve.hazard(times)) * self._at(times)[1]

    def quantile(self, probabilities: Floats) -> Floats:
        """The time by which each share of such subjects has had the event."""
        needed = np.tile(-np.log1p(-probabilities), (len(self.draws), len(self.rows.group), 1))
        if (new := self.rows.group == NEW).any():
            needed[:, new] = self._before_mixing(needed[:, 0])[:, None]
        with np.errstate(divide="ignore", over="ignore"):
            needed /= self.risk[:, :, None]
        for s in np.unique(self.rows.stratum):
            own = needed[:, self.rows.stratum == s]
            needed[:, self.rows.stratum == s] = (
                self.curves[s].reaching(own.reshape(len(own), -1)).reshape(own.shape)
            )
        return needed

    def restricted_mean(self, times: Floats) -> Floats:
        """The area under the survival curve up to each time."""
        knots = self.knots
        if not self.curves[0].jumps:
            # A curve may fall to nothing early in a long piece, so stretches shrink towards its start.
            start = self.draws.model._outline.earliest[self.rows.stratum].min()
            knots = np.r_[knots, start + (times.max() - start) * 0.25 ** np.arange(1, 11)]
        edges = _edges(knots, times)
        place, share = (np.array([-1.0]), np.array([2.0])) if self.curves[0].jumps else _RULE
        nodes = (edges[:-1, None] + np.diff(edges)[:, None] * (place + 1) / 2).ravel()
        weights, ends = (np.diff(edges)[:, None] * share / 2).ravel(), np.repeat(edges[1:], len(place))
        area = np.zeros((len(self.draws), len(self.rows.group), times.size))
        for block in blocks(len(nodes), area[..., 0].size):
            area += self.survival(nodes[None, block]) @ (weights[block, None] * (ends[block, None] <= times))
        return area

    def _baseline(self, of: Callable[[Curve], Floats]) -> Floats:
        strata, place = np.unique(self.rows.stratum, return_inverse=True)
        return np.stack([of(self.curves[s]) for s in strata], axis=1)[:, place]

    def _at(self, times: Floats) -> tuple[Floats, Floats]:
        """Minus the log survival, and the survivors' multiplier of the baseline hazard."""
        risk = self.risk[:, :, None]
        cumulative = self._baseline(lambda curve: curve.cumulative(times)) * risk
        multiplier = np.broadcast_to(risk, cumulative.shape)
        if (new := self.rows.group == NEW).any():
            log_survival, mean = self.draws.model._shared()[0].laplace(
                cumulative[:, new], self.draws.variance
            )
            multiplier = multiplier.copy()
            cumulative[:, new], multiplier[:, new] = np.maximum(-log_survival, 0), multiplier[:, new] * mean
        return cumulative, multiplier

    def _before_mixing(self, target: Floats) -> Floats:
        """The cumulative hazard at frailty 1 that gives a new group this one.

        The first is concave in the second, so Newton's steps from 0 rise to it without overshooting.
        """
        law, found = self.draws.model._shared()[0], np.zeros_like(target)
        for _ in range(500):
            log_survival, mean = law.laplace(found, self.draws.variance)
            step = (target + log_survival) / mean
            found = np.minimum(found + step, 1e250)
            if not ((step > 1e-12 * found) & (found < 1e250)).any():
                break
        return found


def incidence(causes: Sequence[Forecast], times: Floats) -> Floats:
    """The chance of each cause having come first by each time: draws × rows × (causes · times).

    A fit of one cause keeps those who left for another at risk for all of that step of time, so its chance of
    leaving in a step is 1 - exp(-rise), and the causes' chances add up: Aalen and Johansen's product. With exact
    times the steps have no length. This is exact between knots for known groups; for a new one stretches are cut fine.
    """
    edges = _edges(np.concatenate([cause.knots for cause in causes]), times)
    jumps = np.concatenate([np.zeros(0), *(cause.knots for cause in causes if cause.curves[0].jumps)])
    if not all(cause.curves[0].jumps for cause in causes):
        if any((cause.rows.group == NEW).any() for cause in causes):
            edges = np.interp(np.arange(_PARTS * (len(edges) - 1) + 1) / _PARTS, np.arange(len(edges)), edges)
        # A jump gets a stretch of its own.
        edges = _edges(np.r_[edges, jumps * (1 - 3 * TIE)], times)
    resolution = min(getattr(cause.draws.model.baseline, "resolution", np.inf) for cause in causes)
    with np.errstate(all="ignore"):
        steps = np.nan_to_num(np.diff(edges, prepend=0) / resolution).clip(max=1e12)
    jumped = np.searchsorted(np.sort(jumps), edges * (1 + TIE), "right")
    steps = np.where((np.diff(jumped, prepend=0) > 0) | (steps == 0), 1, steps)
    size = (len(causes[0].draws), len(causes[0].rows.group))
    before, lost = np.zeros((len(causes), *size, 1)), np.zeros((*size, 1))
    result = np.zeros((len(causes), *size, times.size))
    for block in blocks(len(edges), before.size):
        after = np.stack([cause.cumulative_hazard(edges[None, block]) for cause in causes])
        chances = -np.expm1(-np.diff(after, prepend=before).clip(min=0) / steps[block])
        chance = chances.sum(axis=0)
        rise = -steps[block] * np.log1p(-chance.clip(max=1 - 1e-16))
        lost = lost[..., -1:] + rise.cumsum(axis=2)
        leaving = np.exp(rise - lost) * -np.expm1(-rise) / chance.clip(min=1e-300)
        result += (leaving * chances) @ (edges[block, None] <= times)
        before = after[..., -1:]
    return np.concatenate(list(result), axis=2)


def _edges(knots: Floats, times: Floats) -> Floats:
    return np.unique(np.r_[0.0, knots[knots < times.max()], times.ravel()])

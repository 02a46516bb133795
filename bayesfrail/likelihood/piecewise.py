"""The likelihood under a piecewise-constant baseline.

The cumulative baseline at a time in piece k is `before[k] + hazard[k] * (time - edge[k])`. A record
adds that at its exit and subtracts it at its entry, so no record is ever split into pieces.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from bayesfrail.data.records import Records
from bayesfrail.data.times import snapped
from bayesfrail.likelihood.compiled import kernel
from bayesfrail.likelihood.patterns import Patterns, coef_gradient, combined, exponentials, predictor, total
from bayesfrail.runtime.arrays import Floats, Places


class Exposures(NamedTuple):
    """Cells of exits (positive) and entries (negative). Herd h has `first[h]` up to `first[h + 1]`."""

    first: Places
    pattern: Places
    #: stratum * pieces + piece
    slot: Places
    #: The weight of the exits, less that of the entries.
    leaving: Floats
    #: The time spent in the slot's own piece.
    partial: Floats
    #: The length of each piece but the last.
    widths: Floats


@dataclass(frozen=True)
class Pieces:
    """The data as a piecewise-constant baseline sees them.

    The log-likelihood without frailty is `events · log_hazard + event_x · coef + event_offset - Σ A`.
    """

    patterns: Patterns
    exposures: Exposures
    #: The ends of the pieces. The last piece has none, and is given the end of follow-up if it sees any.
    edges: Floats
    #: Weighted events, strata × pieces.
    events: Floats
    #: The sums over events of the centred covariates and of the centred offset.
    event_x: Floats
    event_offset: float

    @classmethod
    def of(cls, records: Records, patterns: Patterns, cuts: Floats, resolution: float) -> Self:
        edges = np.r_[0.0, cuts]
        late = np.flatnonzero(records.entry > 0)
        rows = np.r_[np.arange(len(records)), late]
        times = np.r_[_exits(records, patterns, resolution), records.entry[late]]
        times = snapped(times, edges)
        leaving = np.r_[records.weight, -records.weight[late]]
        piece = np.searchsorted(cuts, times)
        slot = records.strata.codes[rows] * len(edges) + piece
        cells = patterns.merged(rows, [slot], [leaving, leaving * (times - edges[piece])])
        dead, end = records.weight * records.event, records.stop.max()
        return cls(
            patterns,
            Exposures._make([*cells, np.diff(edges)]),
            np.r_[edges, end if end > edges[-1] else 2 * edges[-1] - edges[-2]],
            total(slot[: len(records)], dead, len(records.strata) * len(edges)).reshape(-1, len(edges)),
            dead @ records.x - dead.sum() * records.means,
            float(dead @ (records.offset - patterns.mean_offset)),
        )

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """The data arguments of the kernels."""
        return (*self.patterns.covariates, *self.exposures)

    def time_at_risk(self, coef: Floats) -> Floats:
        """Time at risk, strata × pieces, each record's multiplied by its relative risk."""
        zero = np.zeros(self.events.size)
        kept = cumulative_hazard(coef, zero, *self.arrays)
        _, time = cumulative_hazard_gradient(np.ones(len(kept[0])), *kept, *self.arrays)
        return np.maximum(time.reshape(self.events.shape), 0)


def _exits(records: Records, patterns: Patterns, resolution: float) -> Floats:
    """Where exposure ends: half a recording step before an event, but not before time 0 or the entry.

    A record that continues another may end before its own entry. That takes the exposure back from
    the earlier record, so that splitting a record changes nothing.
    """
    exits = np.maximum(records.stop - records.event * resolution / 2, 0)
    short = np.flatnonzero(exits < records.entry)
    if len(short):
        censored = np.flatnonzero(~records.event)
        rows = np.r_[short, censored]
        joint = np.r_[records.entry[short], records.stop[censored]]
        key = combined(patterns.herd[rows], records.strata.codes[rows], patterns.pattern[rows], joint)
        alone = short[~np.isin(key[: len(short)], key[len(short) :])]
        exits[alone] = records.entry[alone]
    return exits


@kernel
def cumulative_hazard(
    coef: Floats,
    log_hazard: Floats,
    inner: Floats,
    offset: Floats,
    outer: Floats,
    order: Places,
    first: Places,
    pattern: Places,
    slot: Places,
    leaving: Floats,
    partial: Floats,
    widths: Floats,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Each herd's A, the events it would be expected to have at frailty 1; then what the gradient reuses."""
    by_pattern, by_herd = predictor(coef, inner, offset, outer, order)
    risk, herd_risk, hazard = exponentials(by_pattern), exponentials(by_herd), exponentials(log_hazard)
    before = np.zeros(len(hazard))
    for begin in range(0, len(hazard), len(widths) + 1):
        for k in range(len(widths)):
            before[begin + k + 1] = before[begin + k] + hazard[begin + k] * widths[k]
    exposure = np.empty(len(herd_risk))
    for h in range(len(exposure)):
        value = 0.0
        for c in range(first[h], first[h + 1]):
            value += risk[pattern[c]] * (leaving[c] * before[slot[c]] + partial[c] * hazard[slot[c]])
        # Exits less entries can round to just below zero.
        exposure[h] = 0.0 if value < 0 else value * herd_risk[h]
    return exposure, risk, herd_risk, hazard, before


@kernel
def cumulative_hazard_gradient(
    weight: Floats,
    exposure: Floats,
    risk: Floats,
    herd_risk: Floats,
    hazard: Floats,
    before: Floats,
    inner: Floats,
    offset: Floats,
    outer: Floats,
    order: Places,
    first: Places,
    pattern: Places,
    slot: Places,
    leaving: Floats,
    partial: Floats,
    widths: Floats,
) -> tuple[Floats, Floats]:
    """The gradient of `weight · A` in the coefficients and in the log hazards."""
    by_pattern, by_herd = np.zeros(len(risk)), np.zeros(len(weight))
    passing, inside = np.zeros(len(hazard)), np.zeros(len(hazard))
    for h in range(len(weight)):
        by_herd[h] = weight[h] * exposure[h]
        factor = weight[h] * herd_risk[h]
        for c in range(first[h], first[h + 1]):
            k, value = slot[c], factor * risk[pattern[c]]
            passing[k] += value * leaving[c]
            inside[k] += value * partial[c]
            by_pattern[pattern[c]] += value * (leaving[c] * before[k] + partial[c] * hazard[k])
    for begin in range(0, len(hazard), len(widths) + 1):
        beyond = 0.0
        for piece in range(len(widths) - 1, -1, -1):
            beyond += passing[begin + piece + 1]
            inside[begin + piece] += beyond * widths[piece]
    for piece in range(len(hazard)):
        inside[piece] *= hazard[piece]
    return coef_gradient(by_pattern, by_herd, inner, outer, order), inside

"""Groups in order of their frailty, and how sure that order is."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from bayesfrail.results.names import GroupNames
from bayesfrail.results.posterior import Posterior
from bayesfrail.results.table import as_table
from bayesfrail.results.tree import DERIVED
from bayesfrail.runtime.arguments import interval_ends, number
from bayesfrail.runtime.arrays import Flags, Floats
from bayesfrail.runtime.errors import ModelError
from bayesfrail.runtime.wording import quoted

#: No group is flagged with a probability below this.
LEAST_PROBABILITY = 0.8
#: Draws × groups are worked through about this many at a time, which bounds the memory.
_BLOCK = 1_000_000


@dataclass(frozen=True, repr=False, eq=False)
class Ranking:
    """Groups from worst to best, as `bayesfrail.rank` returns them. See `.table`."""

    table: pd.DataFrame

    def __repr__(self) -> str:
        return repr(self.table)


def rank(
    result: Posterior, *, threshold: float = 1.5, worst: float = 0.1, fdr: float = 0.1, level: float = 0.95
) -> Ranking:
    """Rank the groups within each draw. Rank 1 is the worst."""
    if not isinstance(result, Posterior):
        raise ModelError(f"rank takes a fit, as in rank(sample(model)), not a {type(result).__name__}.")
    model, names = result.model, GroupNames.of(result.model)
    law, group = model._shared()
    threshold, fdr = number("threshold", threshold, above=1), number("fdr", fdr, above=0, below=1)
    ends, among = interval_ends(level), _how_many(worst, len(group))
    frailty = result._draws(names.frailty)
    median = np.exp(law.kernels.log_median(result._draws(names.variance))).clip(min=1e-300)
    ranks = _ranks(frailty, desirable=model.desirable)

    def summarised(block: slice) -> Floats:
        own, place = np.ascontiguousarray(frailty[:, block].T), np.ascontiguousarray(ranks[:, block].T)
        ratio = own / median
        return np.vstack(
            [
                np.median(own, axis=1),
                np.quantile(ratio, [0.5, *ends], axis=1),
                place.mean(axis=1),
                np.quantile(place, ends, axis=1, method="inverted_cdf"),
                np.mean([ratio > threshold, ratio < 1 / threshold, place <= among], axis=2),
            ]
        ).T

    table = pd.DataFrame(
        np.vstack([summarised(block) for block in _blocks(len(group), len(frailty))]),
        group.labels.rename(group.name),
        [
            *("frailty", "ratio", "lower", "upper", "mean_rank", "rank_lower", "rank_upper"),
            *("prob_high", "prob_low", "prob_worst"),
        ],
    ).astype({"rank_lower": int, "rank_upper": int})
    table.insert(0, "subjects", model._records.subjects(group))
    table.insert(1, "events", np.bincount(group.codes[model._records.event], minlength=len(group)))
    table.insert(2, "expected", median @ result._draws(names.cumulative_hazard, DERIVED) / len(median))
    bad, good = ("prob_low", "prob_high") if model.desirable else ("prob_high", "prob_low")
    table["flag"] = np.select(
        [flagged(table[side].to_numpy(), fdr) for side in (bad, good)], ["worse", "better"], ""
    )
    table = table.sort_values("mean_rank", kind="stable")
    table.insert(0, "rank", np.arange(1, len(table) + 1))
    note = (
        f"Rank 1 is the worst: the {'lowest' if model.desirable else 'highest'} hazard. ratio is the hazard "
        f"over the median group's, with a {100 * level:g}% interval; expected is a median group's events."
    )
    return Ranking(as_table(table, [note], result._caveats))


def flagged(probability: Floats, fdr: float) -> Flags:
    """The longest list of likely groups whose expected share of false flags is at most `fdr`."""
    order = np.argsort(-probability, kind="stable")
    falling = probability[order]
    false_share = np.cumsum(1 - falling) / np.arange(1, len(order) + 1)
    flags = np.zeros(len(order), bool)
    flags[order] = (falling >= LEAST_PROBABILITY) & (false_share <= fdr + 1e-12)
    return flags


def _ranks(hazard: Floats, *, desirable: bool) -> np.ndarray:
    """Draws × groups."""
    draws, groups = hazard.shape
    ranks = np.empty(hazard.shape, np.min_scalar_type(groups))
    places = np.arange(1, groups + 1) if desirable else np.arange(groups, 0, -1)
    for block in _blocks(draws, groups):
        np.put_along_axis(ranks[block], np.argsort(hazard[block], axis=1), places, axis=1)
    return ranks


def _blocks(length: int, width: int) -> list[slice]:
    size = max(1, _BLOCK // width)
    return [slice(begin, begin + size) for begin in range(0, length, size)]


def _how_many(worst: object, groups: int) -> int:
    if isinstance(worst, Real) and not isinstance(worst, bool):
        value = float(worst)
        if 0 < value < 1:
            return max(1, round(value * groups))
        if value.is_integer() and 1 <= value <= groups:
            return int(value)
    raise ModelError(f"worst must be a share below 1 or a count from 1 to {groups}, not {quoted(worst)}.")

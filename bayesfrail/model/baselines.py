"""Baseline hazards, as values."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import length_hint
from typing import ClassVar, Self

import numpy as np

from bayesfrail.data.records import Records
from bayesfrail.data.times import snapped, tied
from bayesfrail.likelihood.cox import RiskSets
from bayesfrail.likelihood.exact import EXACT
from bayesfrail.likelihood.patterns import Patterns, combined, total
from bayesfrail.likelihood.piecewise import Pieces
from bayesfrail.model.values import Value
from bayesfrail.runtime import limits
from bayesfrail.runtime.arguments import choice, number, whole
from bayesfrail.runtime.errors import ModelError
from bayesfrail.runtime.wording import counted, listed, quoted

#: Cuts chosen from the data leave about this many events in a piece, or more.
_EVENTS_PER_PIECE = 5
#: The most events at one time of one stratum that an exact rule takes.
_LARGEST_TIE = 1000
#: The most that rows × largest tie may be under the discrete rule, whose time and memory go with it.
_LARGEST_WORK = 20_000_000
_TIES = {
    "efron": "Efron's rule for ties.",
    "breslow": "Breslow's rule for ties.",
    "exact_discrete": "exact discrete rule for ties: ratios are odds ratios of failing at an event time.",
    "exact_marginal": "exact marginal rule for ties.",
}


class Baseline(Value, ABC):
    """A form of the baseline hazard."""

    _takes_prior: ClassVar[bool]

    @property
    def _scale(self) -> str:
        """What exp(coef) and a frailty multiply."""
        return "hazard"

    @property
    def _ratio(self) -> str:
        return f"{self._scale} ratio"

    def _settled(self, records: Records) -> tuple[Self, list[str]]:
        """With whatever was left open chosen from the data, and what the user should know of that."""
        return self, []

    @abstractmethod
    def _arranged(self, records: Records, patterns: Patterns) -> Pieces | RiskSets:
        """The data as this baseline's kernels take them."""

    @abstractmethod
    def _describe(self) -> str: ...


@dataclass(frozen=True, repr=False)
class Piecewise(Baseline):
    """A baseline hazard that is constant on each interval (a, b] between cuts; the last has no end.

    Parameters
    ----------
    cuts
        The inner cut points, increasing. `[]` gives one constant hazard. Left out, they are quantiles
        of the event times.
    pieces
        The most pieces to make when choosing the cuts. There are fewer if events are few or heavily tied.
    resolution
        The step in which times were recorded, such as 1 for whole days. An event's exposure ends half a
        step early, since it happened at some time during that step. Left out, it is detected; 0 takes
        the times as exact.
    """

    cuts: Sequence[float] | None = None
    pieces: int = 20
    resolution: float | None = None

    _takes_prior = True

    def __post_init__(self) -> None:
        self._keep(pieces=whole("pieces", self.pieces, least=1))
        limits.PIECES.check(max(self.pieces, length_hint(self.cuts) + 1), "The baseline asks for")
        if self.resolution is not None:
            self._keep(resolution=number("resolution", self.resolution))
            if self.resolution < 0:
                raise ModelError(f"resolution must be 0 or more, not {self.resolution:g}.")
        if self.cuts is not None:
            self._keep(cuts=_checked_cuts(self.cuts))

    def _settled(self, records: Records) -> tuple[Self, list[str]]:
        if self.cuts is None:
            times, weights = records.stop[records.event], records.weight[records.event]
            count = max(1, min(self.pieces, int(weights.sum()) // _EVENTS_PER_PIECE))
            cuts = np.unique(
                np.quantile(times, np.arange(1, count) / count, method="inverted_cdf", weights=weights)
            )
            cuts = cuts[(cuts > 0) & (cuts < times.max())]
        else:
            cuts = snapped(np.array(self.cuts), np.r_[records.stop, records.entry])
        limits.HAZARDS.check(len(records.strata) * (len(cuts) + 1), "The baseline has")
        beyond = [f"{cut:g}" for cut in cuts[cuts >= records.stop.max()]]
        notes = [
            f"Follow-up ends at {records.stop.max():g}, so the data say nothing of the hazard after "
            f"{listed(beyond)}."
        ]
        resolution = records.step if self.resolution is None else self.resolution
        return replace(self, cuts=tuple(cuts), resolution=resolution), notes if beyond else []

    def _arranged(self, records: Records, patterns: Patterns) -> Pieces:
        return Pieces.of(records, patterns, np.array(self.cuts), self.resolution or 0.0)

    def _labels(self) -> list[str]:
        """The name of each piece."""
        ends = ["0", *(f"{cut:.12g}" for cut in self.cuts or ()), "inf"]
        return [f"({a}, {b}{')' if b == 'inf' else ']'}" for a, b in pairwise(ends)]

    def _describe(self) -> str:
        cuts = [f"{cut:.6g}" for cut in self.cuts or ()]
        shape = f"piecewise constant, {counted(len(cuts) + 1, 'piece')} cut at {listed(cuts, most=30)}"
        times = (
            f"Times are in steps of {self.resolution:.6g}, so an event's exposure ends half a step early."
            if self.resolution
            else "Times are taken as exact."
        )
        return f"{shape if cuts else 'constant'}. {times}"


@dataclass(frozen=True, repr=False)
class Cox(Baseline):
    """No form for the baseline: Cox's partial likelihood.

    Parameters
    ----------
    ties
        The rule for events at the same time. `"efron"` and `"breslow"` are approximations.
        `"exact_marginal"` sums over the orders in which they may have happened. `"exact_discrete"` takes
        time itself as discrete, and its ratios are odds ratios. The exact rules take whole-number weights
        only and at most 1,000 tied events; the discrete one also needs rows × largest tie to be at most
        20 million.
    """

    ties: str = "efron"

    _takes_prior = False

    def __post_init__(self) -> None:
        if self.ties == "exact":
            raise ModelError(
                'ties="exact" means different things in R and in SAS. Write "exact_discrete" for that of R '
                '(conditional logistic), or "exact_marginal" for that of SAS (Kalbfleisch and Prentice).'
            )
        choice("rule for ties", self.ties, _TIES)

    @property
    def _scale(self) -> str:
        return "odds" if self.ties == "exact_discrete" else super()._scale

    def _settled(self, records: Records) -> tuple[Self, list[str]]:
        if self.ties in EXACT:
            _check_exact(self.ties, records)
        return self, []

    def _arranged(self, records: Records, patterns: Patterns) -> RiskSets:
        return EXACT.get(self.ties, RiskSets).of(records, patterns, self.ties)

    def _describe(self) -> str:
        return f"Cox partial likelihood, {_TIES[self.ties]}"


BASELINES: dict[str, type[Piecewise | Cox]] = {"piecewise": Piecewise, "cox": Cox}


def as_baseline(baseline: object) -> Baseline:
    """A baseline from its name, or itself."""
    return (
        baseline if isinstance(baseline, Baseline) else BASELINES[choice("baseline", baseline, BASELINES)]()
    )


def _check_exact(ties: str, records: Records) -> None:
    records.cells.refuse(
        records.weight != np.round(records.weight),
        f'ties="{ties}" counts a row of weight 2 as two subjects, and the weight is not a whole number',
        'Use ties="efron", which takes any weights.',
        records.weight,
    )
    times, weights = records.stop[records.event], records.weight[records.event]
    slot = combined(records.strata.codes[records.event], times)
    sizes, rows = total(slot, weights), records.weight.sum()
    if sizes.max() > _LARGEST_TIE:
        limit = f"at most {_LARGEST_TIE:,} tied events"
    elif ties == "exact_discrete" and rows * sizes.max() > _LARGEST_WORK:
        limit = f"rows × largest tie up to {_LARGEST_WORK:,}, and there are {counted(rows, 'row')}"
    else:
        return
    raise ModelError(
        f"The largest tie is {counted(sizes.max(), 'event')}, at time {times[slot == sizes.argmax()][0]:g}, "
        f'but ties="{ties}" takes {limit}. Use ties="efron", or a baseline on grouped times: '
        "Piecewise(resolution=...), with the step in which the times were recorded."
    )


def _checked_cuts(given: object) -> tuple[float, ...]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ModelError(
            f"cuts must be a list of times, not {quoted(given)}. For a number of pieces, use pieces=."
        )
    items = list(given)
    if items and (items[0] == 0 or items[-1] == np.inf):
        raise ModelError("cuts are the inner cut points: leave out 0 and infinity.")
    cuts = np.array([number("Each cut", cut, above=0) for cut in items])
    if len(cuts) and (np.diff(tied(cuts)) <= 0).any():
        raise ModelError(
            f"cuts must increase, and {listed(f'{cut:g}' for cut in cuts)} do not. Sort them, each once."
        )
    return tuple(cuts.tolist())

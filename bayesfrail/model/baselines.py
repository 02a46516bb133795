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
from bayesfrail.likelihood.patterns import Patterns
from bayesfrail.likelihood.piecewise import Pieces
from bayesfrail.model.values import Value
from bayesfrail.runtime import limits
from bayesfrail.runtime.arguments import choice, number, whole
from bayesfrail.runtime.errors import ModelError
from bayesfrail.runtime.wording import counted, listed, quoted

#: Cuts chosen from the data leave about this many events in a piece, or more.
_EVENTS_PER_PIECE = 5


class Baseline(Value, ABC):
    """A form of the baseline hazard."""

    _takes_prior: ClassVar[bool]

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
    """No form for the baseline: Cox's partial likelihood, with `"efron"` or `"breslow"` for tied events."""

    ties: str = "efron"

    _takes_prior = False

    def __post_init__(self) -> None:
        if self.ties == "exact":
            raise ModelError('ties="exact" means different things in R and in SAS. Use "efron" or "breslow".')
        choice("rule for ties", self.ties, ("efron", "breslow"))

    def _arranged(self, records: Records, patterns: Patterns) -> RiskSets:
        return RiskSets.of(records, patterns, self.ties)

    def _describe(self) -> str:
        return f"Cox partial likelihood, {self.ties.title()}'s rule for ties."


BASELINES: dict[str, type[Piecewise | Cox]] = {"piecewise": Piecewise, "cox": Cox}


def as_baseline(baseline: object) -> Baseline:
    """A baseline from its name, or itself."""
    return (
        baseline if isinstance(baseline, Baseline) else BASELINES[choice("baseline", baseline, BASELINES)]()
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

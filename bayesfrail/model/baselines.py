"""Baseline hazards, as values."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import length_hint
from typing import ClassVar, NamedTuple, Self

import numpy as np

from bayesfrail.data.records import Records
from bayesfrail.data.times import snapped, tied
from bayesfrail.likelihood import arranging
from bayesfrail.likelihood.cox import RiskSets
from bayesfrail.likelihood.exact import EXACT
from bayesfrail.likelihood.full import Full
from bayesfrail.likelihood.patterns import Patterns, combined, total
from bayesfrail.likelihood.piecewise import Pieces
from bayesfrail.model.cuts import equal_counts, following_hazard
from bayesfrail.model.values import Value
from bayesfrail.runtime import limits
from bayesfrail.runtime.arguments import choice, number, whole
from bayesfrail.runtime.arrays import Floats
from bayesfrail.runtime.errors import ModelError
from bayesfrail.runtime.wording import counted, listed, quoted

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
#: The share of an interval for which a row censored inside it counts as at risk, and that in words.
_COUNTED = {"all": (1.0, "for all of it"), "half": (0.5, "for half of it"), "none": (0.0, "for none of it")}

type Layout = Pieces | RiskSets | Full


class Setting(NamedTuple):
    """What a layout needs to know of the model, besides its records."""

    center: bool
    conditioned: bool
    #: Whether the layout must be `Full`, even where a quicker one would do.
    in_full: bool = False


class Baseline(Value, ABC):
    """A form of the baseline hazard."""

    #: Its row in the table of what combines.
    _kind: ClassVar[str]
    _takes_prior: ClassVar[bool]

    @property
    def _parameters(self) -> tuple[str, ...]:
        """The names of its parameters, if they have any."""
        return ()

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
    def _arranged(self, records: Records, patterns: Patterns, setting: Setting) -> Layout:
        """The data as this baseline's kernels take them."""

    @abstractmethod
    def _describe(self) -> str: ...


class InPieces(Baseline):
    """A baseline with one number for each interval between `cuts`."""

    cuts: Sequence[float] | None

    _takes_prior = True

    def _labels(self) -> list[str]:
        """The name of each piece."""
        ends = ["0", *(f"{cut:.12g}" for cut in self.cuts or ()), "inf"]
        return [f"({a}, {b}{')' if b == 'inf' else ']'}" for a, b in pairwise(ends)]

    def _given_cuts(self, records: Records) -> Floats:
        lower = () if records.lower is None else records.lower
        return snapped(np.array(self.cuts), np.r_[records.stop, records.entry, lower])

    @staticmethod
    def _checked(cuts: Floats, records: Records) -> list[str]:
        limits.HAZARDS.check(len(records.strata) * (len(cuts) + 1), "The baseline has")
        beyond = [f"{cut:g}" for cut in cuts[cuts >= records.stop.max()]]
        return [
            f"Follow-up ends at {records.stop.max():g}, so the data say nothing of the hazard after "
            f"{listed(beyond)}."
        ] * bool(beyond)


@dataclass(frozen=True, repr=False)
class Piecewise(InPieces):
    """A baseline hazard that is constant on each interval (a, b] between cuts; the last has no end.

    Parameters
    ----------
    cuts
        The inner cut points, increasing. `[]` gives one constant hazard. Left out, they follow the hazard:
        close together among the first events, and wherever it changes suddenly.
    pieces
        Cut at quantiles of the event times instead, into at most this many pieces. There are fewer if events
        are few or heavily tied.
    resolution
        The step in which times were recorded, such as 1 for whole days. An event's exposure ends half a
        step early, since it happened at some time during that step. Left out, it is detected; 0 takes
        the times as exact, as the ends of an `Interval` always are.
    """

    cuts: Sequence[float] | None = None
    pieces: int | None = None
    resolution: float | None = None

    _kind = "piecewise"

    def __post_init__(self) -> None:
        if self.pieces is not None:
            self._keep(pieces=whole("pieces", self.pieces, least=1))
        limits.PIECES.check(max(self.pieces or 1, length_hint(self.cuts) + 1), "The baseline asks for")
        if self.resolution is not None:
            self._keep(resolution=number("resolution", self.resolution))
            if self.resolution < 0:
                raise ModelError(f"resolution must be 0 or more, not {self.resolution:g}.")
        if self.cuts is not None:
            self._keep(cuts=_checked_cuts(self.cuts))

    def _settled(self, records: Records) -> tuple[Self, list[str]]:
        if records.lower is not None and self.resolution:
            raise ModelError(
                "resolution= is for times rounded to a step, and an Interval() says itself how well each time is "
                "known. Leave resolution out."
            )
        detected = records.step if self.resolution is None and records.lower is None else 0.0
        resolution = self.resolution or detected
        if self.cuts is not None:
            cuts = self._given_cuts(records)
        elif self.pieces is not None:
            cuts = equal_counts(records, self.pieces)
        else:
            cuts = following_hazard(records, resolution)
        return replace(self, cuts=tuple(cuts), resolution=resolution), self._checked(cuts, records)

    def _arranged(self, records: Records, patterns: Patterns, setting: Setting) -> Pieces | Full:
        cuts, resolution = np.array(self.cuts), self.resolution or 0.0
        if records.lower is None and not (setting.conditioned or setting.in_full):
            return Pieces.of(records, patterns, cuts, resolution)
        return arranging.in_pieces(records, patterns, cuts, resolution, setting.conditioned)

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
class Grouped(InPieces):
    """Times recorded by day, month or visit: an event is known only to have come in the interval (a, b] of its time.

    Parameters
    ----------
    cuts
        The inner cut points, increasing; the last interval ends with the follow-up. Left out, every distinct time
        ends an interval.
    link
        `"cloglog"` is proportional hazards (Prentice and Gloeckler). Under `"logit"` the ratios are odds ratios of
        the event within an interval.
    censored
        For how much of an interval a row censored inside it counts as at risk: `"all"`, as in a person-period
        table, `"half"` (Thompson) or `"none"`.
    """

    cuts: Sequence[float] | None = None
    link: str = "cloglog"
    censored: str = "all"

    _kind = "grouped"

    def __post_init__(self) -> None:
        choice("link", self.link, ("cloglog", "logit"))
        choice("share for censored rows", self.censored, _COUNTED)
        if self.cuts is not None:
            limits.PIECES.check(length_hint(self.cuts) + 1, "The baseline asks for")
            self._keep(cuts=_checked_cuts(self.cuts))

    @property
    def _scale(self) -> str:
        return "odds" if self.link == "logit" else super()._scale

    def _settled(self, records: Records) -> tuple[Self, list[str]]:
        records.cells.refuse(
            records.event & (records.stop == 0),
            "Grouped intervals are (a, b] from time 0 on, and an event is at time 0",
            "Give each event the end of its interval: number days or months from 1.",
        )
        if self.cuts is not None:
            cuts = self._given_cuts(records)
        elif len(cuts := np.unique(np.r_[0.0, records.stop, records.entry])[1:-1]) >= limits.PIECES.most:
            raise ModelError(
                f"There are {len(cuts) + 1:,} distinct times, and Grouped() takes {limits.PIECES.most:,} intervals. "
                'Give it cuts=, or use baseline="piecewise".'
            )
        records.cells.refuse(
            ~np.isin(records.entry, np.r_[0.0, cuts]),
            "Under Grouped() a row enters at the beginning of an interval, and the entry is inside one",
            'Move those entries to a cut, or use baseline="piecewise".',
            records.entry,
        )
        notes = self._checked(cuts, records)
        ends = np.r_[0.0, cuts, [records.stop.max()] * (not notes)]
        if inside := int((~records.event & ~np.isin(records.stop, ends)).sum()):
            notes.append(
                f"{counted(inside, 'row')} censored inside an interval, taken as at risk "
                f'{_COUNTED[self.censored][1]} (censored="{self.censored}").'
            )
        return replace(self, cuts=tuple(cuts)), notes

    def _arranged(self, records: Records, patterns: Patterns, setting: Setting) -> Full:
        share = _COUNTED[self.censored][0]
        return arranging.grouped(records, patterns, np.array(self.cuts), share, logit=self.link == "logit")

    def _describe(self) -> str:
        cuts = [f"{cut:.6g}" for cut in self.cuts or ()]
        link = (
            "logit link, so ratios are odds ratios" if self.link == "logit" else "complementary log-log link"
        )
        where = f" cut at {listed(cuts, most=30)}" * bool(cuts)
        return f"grouped times, {counted(len(cuts) + 1, 'interval')}{where}; {link}."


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

    _kind, _takes_prior = "cox", False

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

    def _arranged(self, records: Records, patterns: Patterns, setting: Setting) -> RiskSets:
        return EXACT.get(self.ties, RiskSets).of(records, patterns, self.ties)

    def _describe(self) -> str:
        return f"Cox partial likelihood, {_TIES[self.ties]}"


def _check_exact(ties: str, records: Records) -> None:
    records.cells.refuse(
        (records.weight % 1 != 0) | records.sampled,
        f'ties="{ties}" counts a row of weight 2 as two subjects, and the weight is not a whole number of them',
        'Use ties="efron", which takes any weights.',
        records.given_weight,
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

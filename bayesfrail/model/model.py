"""`Model`: one checked description, which every estimator takes."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from bayesfrail.data.formula import Formula, parse
from bayesfrail.data.records import Grouping, Records, prepare
from bayesfrail.likelihood.cox import RiskSets
from bayesfrail.likelihood.laws import LAWS, Law
from bayesfrail.likelihood.patterns import Patterns
from bayesfrail.likelihood.piecewise import Pieces
from bayesfrail.model.baselines import Baseline, as_baseline
from bayesfrail.model.outline import Outline
from bayesfrail.model.priors import InForce, Priors
from bayesfrail.runtime.arguments import choice, flag
from bayesfrail.runtime.errors import ModelError
from bayesfrail.runtime.threads import one_blas_thread
from bayesfrail.runtime.wording import labelled, printable, quoted


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Model:
    """A proportional-hazards model of grouped time-to-event data. The data are checked here, once.

    Parameters
    ----------
    formula
        As in R's `survival` and `lme4`: `"Surv(time, status) ~ age + strata(sex) + (1 | herd)"`.
    data
        A pandas or polars DataFrame. The columns in use are copied.
    baseline
        `"piecewise"`, `"cox"`, or a value from `bayesfrail.baselines`.
    frailty
        `"gamma"` or `"lognormal"`. Left out, `(1 | g)` is log-normal and `frailty(g)` gamma, as in R.
    priors
        A `Priors`. Printing the model shows those in force, defaults included.
    id
        The column that ties together the (start, stop] rows of one subject.
    weights
        A column of case weights: a row of weight 2 counts as two such rows.
    desirable
        Whether the event is a good one, such as conception. The worst group then has the lowest hazard.
    missing
        `"raise"` refuses incomplete rows; `"drop"` leaves them out and says how many.
    center
        Whether the baseline, and a prior typed for it, refer to the covariates' means or to zero.

    Each argument is kept as an attribute, with `baseline` and `frailty` as settled from the data.
    """

    formula: str
    data: pd.DataFrame
    baseline: Baseline
    frailty: str | None
    priors: Priors
    id: str | None
    weights: str | None
    desirable: bool
    missing: str
    center: bool
    _formula: Formula = field(init=False)
    _records: Records = field(init=False)
    _in_force: InForce = field(init=False)
    #: What was done to the data that a reader should know.
    _notes: tuple[str, ...] = field(init=False)
    #: What every table of results must carry.
    _caveats: tuple[str, ...] = field(init=False)

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        baseline: str | Baseline = "piecewise",
        frailty: str | None = None,
        priors: Priors | None = None,
        id: str | None = None,
        weights: str | None = None,
        desirable: bool = False,
        missing: str = "raise",
        center: bool = True,
    ) -> None:
        parsed, form = parse(formula), as_baseline(baseline)
        if frailty is not None and parsed.group is None:
            raise ModelError(
                f"The frailty is {quoted(frailty)}, but the formula names no group to share it. Add "
                "+ (1 | column) to the formula, or leave the frailty out."
            )
        frailty = parsed.law if frailty is None else choice("frailty", frailty, LAWS)
        priors = Priors() if priors is None else priors
        if not isinstance(priors, Priors):
            raise ModelError(
                f"priors must be a bayesfrail.Priors(coef=..., frailty_sd=...), not {quoted(priors)}."
            )
        with one_blas_thread():
            records = prepare(parsed, data, id=id, weights=weights, missing=missing)
        form, notes = form._settled(records)
        simulated = bool(getattr(data, "attrs", {}).get("simulated"))
        caveats = ("These data are simulated.",) * simulated
        used = records.cells.frame.set_axis(records.cells.index)
        used.attrs = {"simulated": True} if simulated else {}
        vars(self).update(
            formula=formula,
            data=used,
            baseline=form,
            frailty=frailty,
            priors=priors,
            id=id,
            weights=weights,
            desirable=flag("desirable", desirable),
            missing=missing,
            center=flag("center", center),
            _formula=parsed,
            _records=records,
            _in_force=InForce.of(priors, records, LAWS.get(frailty or ""), has_baseline=form._takes_prior),
            _notes=(*caveats, *records.notes, *notes),
            _caveats=caveats,
        )

    @property
    def _law(self) -> Law | None:
        return LAWS.get(self.frailty or "")

    def _shared(self) -> tuple[Law, Grouping]:
        """The frailty's law and the groups that share it, for whatever makes no sense without them."""
        if self._law is None or self._records.group is None:
            raise ModelError("The model has no frailty, so no groups. Add + (1 | column) to its formula.")
        return self._law, self._records.group

    @cached_property
    def _layout(self) -> Pieces | RiskSets:
        """The data as the baseline's kernels take them."""
        return self.baseline._arranged(self._records, Patterns.of(self._records))

    @cached_property
    def _outline(self) -> Outline:
        return Outline.of(self._records, self._layout.patterns)

    def _facts(self) -> list[tuple[str, str]]:
        """The model without its priors, as labelled sentences."""
        records, law = self._records, self._law
        extras = [f"Weighted by {printable(self.weights)}."] * bool(self.weights)
        extras += ["The event is desirable: a low hazard is bad."] * self.desirable
        origin = "the covariates' means" if self.center else "covariates of zero"
        origin = f" It refers to {origin}." * bool(records.design.names and self.baseline._takes_prior)
        frailty = "none."
        if law and records.group:
            frailty = (
                f"{law.title}, by {printable(records.group.name)}. Its variance is that of {law.variance_of}."
            )
        return [
            ("Model", printable(" ".join(self.formula.split()))),
            ("Data", " ".join([f"{records.describe()}.", *extras, *self._notes])),
            ("Covariates", records.design.describe() or "none."),
            ("Baseline", self.baseline._describe() + origin),
            ("Frailty", frailty),
        ]

    def __repr__(self) -> str:
        priors = [f"{name}: {prior}" for name, prior in self._in_force.describe()] or ["none needed."]
        if any("scaled=True" in line for line in priors):
            priors.append("(scaled: per change of level, or per two standard deviations)")
        return labelled([*self._facts(), *(("" if i else "Priors", line) for i, line in enumerate(priors))])


def require_model(verb: str, model: object) -> Model:
    if not isinstance(model, Model):
        raise ModelError(f"{verb} takes a bayesfrail.Model(formula, data), not a {type(model).__name__}.")
    return model

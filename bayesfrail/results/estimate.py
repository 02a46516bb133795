"""The result of maximising a likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from bayesfrail.likelihood.accelerated import DISTRIBUTIONS, Distribution
from bayesfrail.likelihood.shapes import Shape
from bayesfrail.model.parametric import Accelerated, Parametric
from bayesfrail.results.fit import Fit
from bayesfrail.results.levels import LARGEST_LOG, capped_exp, where_judged
from bayesfrail.results.small_sample import NORMAL, Reference, SmallSample
from bayesfrail.results.table import as_table
from bayesfrail.runtime.arguments import interval_ends
from bayesfrail.runtime.arrays import Floats, Indices
from bayesfrail.runtime.wording import labelled

#: Stands in for a variance without bound, so that the laws' measures take their limits.
_ENDLESS = 1e300
#: The `_approximation` of a fit whose likelihood is flat along some of its hazards.
UNRESOLVED = (
    "The intervals cannot tell some neighbouring pieces apart, so the ratios stand but the baseline has no estimate. "
    "Put the cuts on the times of visits, or use bayesfrail.sample."
)
_RULES = {
    "ml": "maximises the likelihood",
    "reml": "solves the REML equation",
    "aic": "minimises AIC",
    "caic": "minimises the corrected AIC",
}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate(Fit):
    """The frequentist fit of `model`, as `bayesfrail.mle` returns it.

    `loglik` is the log-likelihood with any frailty integrated out: the partial one under a Cox baseline.
    `variance` is the frailty's (for the stable law, that of its log), or None without one.
    `converged` is False unless a finite maximum was found; every table then says what went wrong.
    """

    loglik: float
    converged: bool
    variance: float | None
    #: Always finite: where the search stopped, for a term that is not estimable.
    _coef: Floats
    #: The covariance as reported, the model-based one, and that with the variance taken as known.
    _vcov: Floats
    _model_vcov: Floats
    _known_vcov: Floats
    #: The mode of each herd's log frailty, and its error. One zero without a frailty.
    _log_frailty: Floats
    _log_frailty_se: Floats
    #: Each herd's A, the events it would be expected to have at frailty 1.
    _exposure: Floats
    #: The arguments of `mle`.
    _settings: dict[str, Any]
    #: `loglik` without the frailty.
    _plain_loglik: float
    #: Strata × pieces, at centred covariates and offset; minus infinity in a piece without events, and plus
    #: infinity in one that nobody survives. For a parametric baseline, strata × parameters as `Full` takes them;
    #: for an accelerated model, one row of its distribution's, at centred covariates and offset.
    _log_hazard: Floats | None = None
    #: The covariance of the log hazards with the coefficients, and among themselves. If the second is only a
    #: diagonal, the coefficients add their part to it and both are model-based; if not, they go with `_vcov`.
    _hazard_cross: Floats | None = None
    _hazard_vcov: Floats | None = None
    #: NaN unless the variance is estimated, and above zero.
    _variance_se: float = np.nan
    #: The effective degrees of freedom of the frailties under a Cox baseline.
    _frailty_df: float = np.nan
    #: The terms without a finite estimate, and those of them on which the likelihood does not depend.
    _not_estimable: tuple[str, ...] = ()
    _unidentified: tuple[str, ...] = ()
    #: How far a robust variance falls short and how much it varies. The first file format did not keep it.
    _small_sample: SmallSample | None = None
    #: Why `converged` is False.
    _faults: tuple[str, ...] = ()
    #: Which quantities are not exact.
    _approximation: str = ""
    #: The ends of the variance's interval at a level. It refits, so it is called only on demand.
    _interval: Callable[[float], tuple[float, float]] | None = None

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance of the coefficients: the robust one under `cluster()` or sampling weights."""
        names, lost = pd.Index(self.model._records.design.names, name="term", dtype=str), self._lost
        values = np.where(lost[:, None] | lost, np.nan, self._vcov)
        return as_table(pd.DataFrame(values, names, names), [self._errors], self._caveats)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row per term.

        `coef` is the log hazard ratio and `se` its standard error. `ratio` is the hazard ratio, within a
        Wald interval from `lower` to `upper`; `p` is that of the Wald test of a ratio of 1. A term whose
        likelihood rises without end has an infinite `coef` and no error. The ratio is one of odds under a logit
        link, and one of times in an accelerated model. Where errors are robust, the interval and `p` allow for the
        number of clusters behind them, and so are wider and larger than `se` alone would make them.
        """
        reference = self._reference(np.eye(len(self._coef)))
        z = reference.quantile(interval_ends(level)[1])
        coef = np.where(self._lost, np.copysign(np.inf, self._coef), self._coef)
        coef[np.isin(self.model._records.design.names, self._unidentified)] = np.nan
        se = np.sqrt(np.where(self._lost, np.nan, np.diag(self._vcov)))
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            ratio, lower, upper = np.exp([coef, coef - z * se, coef + z * se])
            p = reference.p(coef / se)
        columns = {"coef": coef, "se": se, "ratio": ratio, "lower": lower, "upper": upper, "p": p}
        within = " within a group" * bool(self.model.frailty)
        how = f"{within}, with a {100 * level:g}% confidence interval. {self._errors}"
        return self._summary(columns, how.rstrip())

    def _combination(
        self, columns: Indices, weights: Floats, level: float, offset: float = 0
    ) -> dict[str, float]:
        coef = np.nan if self._lost[columns].any() else offset + float(weights @ self._coef[columns])
        se = np.sqrt(max(weights @ self._vcov[np.ix_(columns, columns)] @ weights, 0)) + 0 * coef
        reference = self._reference(np.bincount(columns, weights, len(self._coef))[None])
        with np.errstate(over="ignore"):
            ratio, lower, upper = np.exp(
                coef + se * reference.quantile(np.array([0.5, *interval_ends(level)]))
            )
        p = reference.p(coef / se).item() if se else np.nan
        return {"coef": coef, "se": se, "ratio": ratio, "lower": lower, "upper": upper, "p": p}

    def heterogeneity(self, level: float = 0.95) -> pd.DataFrame:
        """How much the groups differ, with profile-likelihood intervals. Empty without a frailty.

        A variance that was fixed, by a number or by `df=`, has no interval.
        """
        interval_ends(level)
        if self.variance is None:
            return self._heterogeneity(None, "")
        values = np.array([self.variance, *(self._interval(level) if self._interval else (np.nan, np.nan))])
        how = "The variance is fixed, so it has no interval."
        if self._rule:
            likelihood = "restricted likelihood" if self._rule == "reml" else "likelihood"
            how = (
                f"The variance {_RULES[self._rule]}; the {100 * level:g}% interval profiles the {likelihood}."
            )
        table = self._heterogeneity(np.nan_to_num(values, posinf=_ENDLESS), how)
        if self.model._shared()[0].parameter == "variance":
            table.iloc[0] = values
        table.loc[:, np.isnan(values)] = np.nan
        return table

    def baseline_parameters(self, level: float = 0.95) -> pd.DataFrame:
        """The parameters of a parametric baseline or an accelerated model. Empty for any other.

        They are in the data's unit of time, at the model's origin of covariates, an offset of 0 and a frailty
        of 1. The Wald interval of one that must be positive is made on its log.
        """
        z, strata = self._hazard_reference.quantile(interval_ends(level)[1]), self.model._records.strata
        if (named := self._named_parameters()) is None or (joint := self._joint_vcov) is None:
            return super().baseline_parameters(level)
        family, values, slopes = named
        logged = np.tile(family.logged, len(strata))
        se = np.sqrt((slopes @ joint * slopes).sum(axis=1)) if self.converged else np.nan * values
        with np.errstate(over="ignore", invalid="ignore"):
            ends = np.array([values, values - z * se, values + z * se])
            estimate, lower, upper = np.where(logged, np.exp(ends), ends)
            columns = {
                "estimate": estimate,
                "se": np.where(logged, estimate * se, se),
                "lower": lower,
                "upper": upper,
            }
        index = pd.Index(family.parameters, name="parameter")
        if strata.name:
            index = pd.MultiIndex.from_product([strata.labels, index], names=["stratum", "parameter"])
        what = "The baseline's parameters"
        if isinstance(family, Distribution):
            origin = "the covariates' means" if self.model.center else "covariates of zero"
            what = f"Log time is location{' + scale · W' if family.scaled else ' + W'}"
            what += f" at {origin}" * bool(len(self._coef)) + f", where W is {family.error}. The parameters"
        note = f"{what} with {100 * level:g}% confidence intervals."
        return as_table(pd.DataFrame(columns, index), [note, self._errors], self._caveats)

    def _named_parameters(self) -> tuple[Shape | Distribution, Floats, Floats] | None:
        """Their family, their values or logs in the user's terms, and the slopes of those in `_joint_vcov`'s."""
        form, own, terms = self.model.baseline, self._log_hazard, len(self._coef)
        if own is None or not isinstance(form, Parametric | Accelerated):
            return None
        slopes = np.eye(own.size, terms + own.size, terms)
        if isinstance(form, Accelerated):
            slopes[0, :terms] = -self.model._records.means * (not self.model.center)
            values = slopes @ np.r_[self._coef, own[0]]
            values[0] -= self.model._outline.mean_offset
            return DISTRIBUTIONS[form.distribution], values, slopes
        shape, width = form._shape, own.shape[1]
        if shape.level[1]:
            slopes[::width] += np.log(form._unit) * shape.level[1] * np.exp(own[:, 1:2]) * slopes[1::width]
        if shape.per_time:
            slopes[1::width] /= form._unit**shape.per_time
        return shape, shape.in_unit(own, form._unit).ravel(), slopes

    def frailties(self, level: float = 0.95, *, group: str | None = None) -> pd.DataFrame:
        """The predicted frailty of each group; with several levels, of that which `heterogeneity()` calls `group`.

        `expected` is the number of events at a frailty of 1. `log_frailty` is the most likely value given
        the data, shrunk towards 0, and `se` its error of prediction. `frailty` is its exponential, within
        the interval from `lower` to `upper`.
        """
        return self._about(group)._frailties(level)

    def _about(self, group: str | None) -> Self:
        """The same fit, with that level as the model's own group."""
        self.model._about(group)
        return self

    def _frailties(self, level: float) -> pd.DataFrame:
        z = special.ndtri(interval_ends(level)[1])
        law, group = self.model._shared()
        u, se = self._log_frailty, self._log_frailty_se
        logs = np.array([u, u - z * se, u + z * se])
        frailty, lower, upper = capped_exp(logs)
        columns = {
            "events": self.model._outline.events,
            "expected": self._exposure,
            "log_frailty": u,
            "se": se,
            "frailty": frailty,
            "lower": lower,
            "upper": upper,
        }
        notes = [
            f"{law.title[0].upper()}{law.title[1:]} frailties with {100 * level:g}% intervals. {self._errors}",
            "This law has no density, so frailty is the mean given the data, and its interval is rough."
            * (law.density is None),
            "These are slopes: frailty is a group's own ratio over that in summary()."
            * bool(self.model._slope),
            "At a variance of 0 every frailty is 1, which does not show that the groups are alike: see the "
            "interval in heterogeneity()." * (self.variance == 0 and bool(self._rule)),
            self._approximation,
        ]
        if where := where_judged(self.model, group.name):
            notes.append(f"These are the frailties at a covariate of 0. rank judges the groups {where}.")
        if (np.abs(logs) > LARGEST_LOG).any():
            notes.append(f"Ratios stop at exp(±{LARGEST_LOG:g}): read log_frailty.")
        return as_table(pd.DataFrame(columns, group.labels.rename(group.name)), notes, self._caveats)

    @cached_property
    def _joint_vcov(self) -> Floats | None:
        """Of the coefficients, then the log hazards, with zeros for a piece without events.

        Built on demand, since a stratum for every herd makes it very large.
        """
        cross, own = self._hazard_cross, self._hazard_vcov
        if cross is None or own is None:
            return None
        if own.ndim == 2:
            return np.block([[self._vcov, cross.T], [cross, own]])
        units = np.outer(self.model._records.scales, self.model._records.scales)
        own = np.diag(own) + cross @ (np.linalg.pinv(self._model_vcov * units) * units) @ cross.T
        return np.block([[self._model_vcov, cross.T], [cross, own]])

    def _reference(self, contrasts: Floats) -> Reference:
        """The distribution of each contrast's error over its standard error."""
        return NORMAL if self._small_sample is None else self._small_sample.of(contrasts)

    @property
    def _hazard_reference(self) -> Reference:
        return NORMAL if self._small_sample is None else self._small_sample.of_hazard

    @property
    def _robust(self) -> bool:
        return self.model._records.cluster is not None or self.model.weight_type == "sampling"

    @property
    def _lost(self) -> np.ndarray:
        return np.isin(self.model._records.design.names, self._not_estimable)

    @property
    def _rule(self) -> str | None:
        """The rule that estimated the variance, if one did."""
        rule = self._settings["variance"]
        estimated = self.variance is not None and isinstance(rule, str) and self._settings["df"] is None
        return rule if estimated else None

    @property
    def _errors(self) -> str:
        """What kind of standard errors these are."""
        if self._robust and self.variance is None:
            kind = "grouped jackknife" if self._settings["jackknife"] else "sandwich"
            return f"Standard errors are robust ({kind}). {self._few_clusters}".rstrip()
        if self.variance is None:
            return ""
        if np.isnan(self._variance_se):
            return "Standard errors take the frailty variance as known."
        return "Standard errors include the uncertainty of the frailty variance."

    @property
    def _few_clusters(self) -> str:
        """Whether intervals allow for the number of clusters, if there are any."""
        if (clusters := self.model._records.cluster) is None:
            return ""
        if self._small_sample is None:
            return f"Intervals and p-values make no allowance for resting on {len(clusters):,} clusters."
        return f"Intervals and p-values allow for resting on {len(clusters):,} clusters (Student's t)."

    @property
    def _verdict(self) -> tuple[bool, str]:
        if not self.converged:
            return False, " ".join(["NOT CONVERGED.", *self._faults])
        boundary = "The variance is 0, so this is the fit without frailty." * (self.variance == 0)
        return True, " ".join(filter(None, ["The fit converged.", boundary, self._approximation]))

    def _parts(self) -> tuple[str, list[pd.DataFrame]]:
        kind = "log-likelihood" if self._log_hazard is not None else "partial log-likelihood"
        fit = f"{'integrated ' * (self.variance is not None)}{kind} {self.loglik:.3f}."
        if self._frailty_df > 0:
            fit += f" The frailties take {self._frailty_df:.2f} degrees of freedom."
        return labelled([*self.model._facts(), ("Fit", fit)]), super()._parts()[1]

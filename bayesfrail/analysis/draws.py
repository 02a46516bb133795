"""A fit of either school as draws of its parameters, from which ranks and predictions follow alike."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayesfrail.likelihood.cox import RiskSets
from bayesfrail.likelihood.laws import Law
from bayesfrail.likelihood.piecewise import cumulative_hazard
from bayesfrail.model.model import Model
from bayesfrail.results import parameters
from bayesfrail.results.estimate import Estimate
from bayesfrail.results.names import GroupNames
from bayesfrail.results.posterior import Posterior
from bayesfrail.results.tree import DERIVED
from bayesfrail.runtime.arguments import whole
from bayesfrail.runtime.arrays import Floats
from bayesfrail.runtime.errors import ModelError
from bayesfrail.runtime.wording import listed, quoted

#: How many draws stand for an estimate's uncertainty.
SIMULATIONS = 4000


@dataclass(frozen=True)
class Draws:
    """Each array has the draws along its first axis. A model without frailty has one group, of frailty 1."""

    model: Model
    coef: Floats
    variance: Floats
    frailty: Floats
    #: Each group's A. A posterior without frailty does not keep it.
    exposure: Floats | None
    #: Draws × strata × pieces or parameters, as `Full` takes them. None under the partial likelihood.
    log_hazard: Floats | None

    def __len__(self) -> int:
        return len(self.coef)

    @classmethod
    def of_posterior(cls, post: Posterior) -> Self:
        """Views of the posterior's own arrays, not copies."""
        model, draws = post.model, post.idata["posterior"].to_dataset()
        coef, log_hazard = parameters.coefficients(draws), parameters.baseline(model, draws)
        size = len(coef)
        if not model.frailty:
            return cls(model, coef, np.zeros(size), np.ones((size, 1)), None, log_hazard)
        names = GroupNames.of(model)
        exposure = post._draws(names.cumulative_hazard, DERIVED)
        return cls(model, coef, post._draws(names.variance), post._draws(names.frailty), exposure, log_hazard)

    @classmethod
    def at_estimate(cls, estimate: Estimate, size: int = 1) -> Self:
        """The estimates themselves, `size` times."""

        def repeated(values: Floats) -> Floats:
            return np.broadcast_to(values, (size, *np.shape(values)))

        return cls(
            estimate.model,
            repeated(estimate._coef),
            np.full(size, estimate.variance or 0.0),
            repeated(np.exp(estimate._log_frailty)),
            repeated(estimate._exposure),
            None if estimate._log_hazard is None else repeated(estimate._log_hazard),
        )

    @classmethod
    def empirical_bayes(cls, estimate: Estimate, rng: np.random.Generator) -> Self:
        """Frailties drawn given the data, with the variance, baseline and coefficients at their estimates.

        Only the coefficients of the groups' own covariates are drawn: the groups are all that they rest on.
        """
        draws, outline = cls.at_estimate(estimate, SIMULATIONS), estimate.model._outline
        if len(own := outline.group_columns) and not estimate._not_estimable:
            coef, noise = draws.coef.copy(), _normal(rng, estimate._vcov[np.ix_(own, own)], SIMULATIONS)
            coef[:, own] += noise
            draws = replace(draws, coef=coef, exposure=estimate._exposure * np.exp(noise @ outline.group_x))
        # At a variance of exactly 0 the frailties would tie, and be ranked by their labels.
        return replace(draws, variance=draws.variance.clip(min=1e-12))._with_frailties(rng)

    @classmethod
    def around_estimate(cls, estimate: Estimate, rng: np.random.Generator, size: int = SIMULATIONS) -> Self:
        """Parameters from their normal approximation, then frailties given those and the data."""
        if estimate._not_estimable:
            raise ModelError(
                f"The estimate of {listed(map(quoted, estimate._not_estimable))} is not finite, so nothing can "
                "be predicted from this fit. Merge levels, drop the term, or use sample."
            )
        point, terms, joint = cls.at_estimate(estimate, size), len(estimate._coef), estimate._joint_vcov
        noise = _normal(rng, estimate._vcov if joint is None else joint, size)
        if joint is not None and estimate.model._records.cluster is not None:
            # The coefficients get their robust spread, and take the baseline along as they always do.
            robust = _normal(rng, estimate._vcov, size) - noise[:, :terms]
            noise += np.linalg.solve(joint[:terms, :terms], robust.T).T @ joint[:terms]
        draws = replace(
            point,
            coef=point.coef + noise[:, :terms],
            variance=np.maximum(
                point.variance + np.nan_to_num(estimate._variance_se) * rng.normal(size=size), 0
            ),
        )
        if joint is not None and point.log_hazard is not None:
            # Less half the variance, each hazard has its estimate for a mean. The excess would add up over pieces.
            spread = noise[:, terms:] - np.diag(joint)[terms:] / 2
            draws = replace(draws, log_hazard=point.log_hazard + spread.reshape(point.log_hazard.shape))
        if not estimate.model.frailty:
            return draws
        return replace(draws, exposure=draws._exposures(estimate._log_frailty, rng))._with_frailties(rng)

    @classmethod
    def uncertain(cls, fit: Posterior | Estimate, rng: np.random.Generator, size: int = SIMULATIONS) -> Self:
        """Draws that carry all of a fit's uncertainty: a posterior's own, or `size` around an estimate."""
        return cls.of_posterior(fit) if isinstance(fit, Posterior) else cls.around_estimate(fit, rng, size)

    def thinned(self, most: int) -> Self:
        """At most that many draws, evenly spaced."""
        return self.taken(slice(None, None, -(-len(self) // most)))

    def taken(self, every: slice | np.ndarray) -> Self:
        arrays = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **{name: value[every] for name, value in arrays.items()})  # type: ignore[arg-type]

    @property
    def median_frailty(self) -> Floats:
        """The median of the law, in each draw."""
        median: Floats = np.exp(self.model._shared()[0].kernels.log_median(self.variance)).clip(min=1e-300)
        return median

    def _with_frailties(self, rng: np.random.Generator) -> Self:
        assert self.exposure is not None
        law, events = self.model._shared()[0], self.model._outline.events
        return replace(self, frailty=law.draws(rng, events, self.exposure, self.variance))

    def _exposures(self, log_frailty: Floats, rng: np.random.Generator) -> Floats:
        layout = self.model._layout
        if not isinstance(layout, RiskSets):
            assert self.log_hazard is not None
            pairs = zip(self.coef, self.log_hazard, strict=True)
            return np.array(
                [cumulative_hazard(coef, logs.ravel(), *layout.arrays)[0] for coef, logs in pairs]
            )
        law, events = self.model._shared()[0], self.model._outline.events
        exposure = np.array([layout.likelihood(coef, log_frailty, *layout.arrays)[3] for coef in self.coef])
        for row, variance in zip(exposure, self.variance, strict=True):
            row *= _level(law, events, row, variance, rng.normal())
        return exposure


def _level(law: Law, events: Floats, exposure: Floats, variance: float, noise: float) -> float:
    """A draw of the factor by which a Cox baseline may be off, all the frailties being off the other way.

    The baseline's own Poisson error is left out: it comes in when its increments are drawn.
    """
    mean, next_mean = (-law.kernels.marginal(exposure, np.array([variance]), events + k)[1] for k in (0, 1))
    expected = mean * exposure
    information = (expected * (1 - exposure * (next_mean - mean))).sum()
    spread = np.sqrt(max(1 / information - 1 / expected.sum(), 0))
    return float(np.exp((events.sum() - expected.sum()) / information + spread * noise))


def _normal(rng: np.random.Generator, covariance: Floats, size: int) -> Floats:
    """Draws with mean 0. The covariance may be singular, and its units far apart."""
    sd = np.sqrt(np.diag(covariance))
    unit = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    draws: Floats = (rng.normal(size=(size, len(sd))) * np.sqrt(values.clip(min=0))) @ vectors.T * sd
    return draws


def generator(seed: int | None) -> np.random.Generator:
    """Simulation here is a way of computing, so without a seed it gives the same numbers every time."""
    return np.random.default_rng(0 if seed is None else whole("seed", seed, least=0))


def require_fit(verb: str, result: object) -> Posterior | Estimate:
    if not isinstance(result, Posterior | Estimate):
        raise ModelError(f"{verb} takes a fit, from sample or mle, not a {type(result).__name__}.")
    return result

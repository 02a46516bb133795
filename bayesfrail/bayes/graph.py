"""A model as a PyMC graph."""

from dataclasses import dataclass
from functools import singledispatch

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesfrail.bayes.hazards import Crude, log_hazards
from bayesfrail.bayes.inputs import data
from bayesfrail.bayes.ops import CumulativeHazard, Marginal, PartialLikelihood, Standardised, Tensor
from bayesfrail.bayes.parameters import Whitening, coefficients, standard_deviation, whitening
from bayesfrail.likelihood.cox import RiskSets
from bayesfrail.likelihood.laws import Law
from bayesfrail.likelihood.piecewise import Pieces, cumulative_hazard
from bayesfrail.likelihood.pilot import Pilot, pilot
from bayesfrail.model.model import Model, require_model
from bayesfrail.results.names import BASELINE, GroupNames, coordinates
from bayesfrail.runtime.arguments import flag
from bayesfrail.runtime.errors import ModelError


def build(model: Model, *, integrate: bool = False) -> pm.Model:
    """The model as a `pymc.Model`, to sample with `pm.sample` or to extend.

    Its deterministics `coef`, `log_baseline_hazard`, `<group>_variance` and `<group>_frailty` are those
    of `Posterior.idata`. The free variables are standardised forms of them, and priors and likelihood
    are potentials, so PyMC's predictive sampling does not apply.

    Parameters
    ----------
    integrate
        Integrate the frailties out where the baseline allows it, as `sample` does. The graph is then
        small however many groups there are, and has no `<group>_frailty`.
    """
    require_model("build", model)
    if model._records.cluster is not None:
        name = model._records.cluster.name
        raise ModelError(
            f"cluster({name}) asks for a sandwich variance, which a posterior does not have. For a frailty, "
            f"write (1 | {name})."
        )
    white = whitening(model)
    with pm.Model(coords=coordinates(model), model=None) as graph:
        coef = coefficients(model, white)
        _likelihood(model._layout, _Parts(model, white, coef, _frailty(model), flag("integrate", integrate)))
    return graph


@dataclass(frozen=True)
class _Frailty:
    law: Law
    names: GroupNames
    #: Of one element.
    sd: Tensor
    events: Tensor

    def integrated(self, exposure: Tensor) -> Tensor:
        return Marginal(self.law.kernels.marginal)(exposure, self.sd**2, self.events)[0].sum()

    def logs(self, exposure: Tensor, guide: Pilot | None = None) -> Tensor:
        """Log frailties with their prior, standardised as if each group's A were `exposure`."""
        z = pm.Flat(f"{self.names.frailty}_standardised", dims=self.names.dim)
        jacobian = 0.0
        if guide is not None:
            level, extra, jacobian = data(
                guide.level, (guide.stretch - 1) * guide.level, np.log(guide.stretch)
            )
            z += extra * (level * z).sum()
        u, density, _ = Standardised(self.law.kernels.standardised)(z, exposure, self.sd, self.events)
        pm.Potential(f"{self.names.frailty}_prior", density.sum() + jacobian)
        pm.Deterministic(self.names.frailty, pt.exp(u), dims=self.names.dim)
        return u

    def record(self, exposure: Tensor) -> None:
        pm.Deterministic(self.names.cumulative_hazard, exposure, dims=self.names.dim)


@dataclass(frozen=True)
class _Parts:
    model: Model
    white: Whitening
    coef: Tensor
    frailty: _Frailty | None
    integrate: bool


def _frailty(model: Model) -> _Frailty | None:
    law, prior = model._law, model._in_force.frailty_sd
    if law is None or prior is None:
        return None
    names = GroupNames.of(model)
    sd = standard_deviation(names.sd, prior)
    pm.Deterministic(names.variance, sd**2)
    return _Frailty(law, names, sd[None], *data(model._layout.patterns.events))


@singledispatch
def _likelihood(layout: object, parts: _Parts) -> None:
    """Add the baseline, the frailties and the potential `log_likelihood`."""
    raise TypeError(f"No graph for {type(layout).__name__}.")


@_likelihood.register
def _piecewise(pieces: Pieces, parts: _Parts) -> None:
    model, coef, frailty = parts.model, parts.coef, parts.frailty
    records = model._records
    origin = records.means * (not model.center)
    events, event_x, event_offset, to_origin, mean_offset = data(
        pieces.events, pieces.event_x, pieces.event_offset, origin, pieces.patterns.mean_offset
    )
    shift = mean_offset + (to_origin * coef).sum()
    typical_shift = pieces.patterns.mean_offset + float(origin @ parts.white.centre)
    crude = Crude(
        pieces.events, pieces.time_at_risk(np.zeros(len(origin))), pieces.edges, shift, typical_shift
    )
    log_hazard = log_hazards(model._in_force.baseline, crude)
    if records.strata.name:
        pm.Deterministic(BASELINE, log_hazard - shift, dims=("stratum", "piece"))
    else:
        pm.Deterministic(BASELINE, log_hazard[0] - shift, dims="piece")

    exposure = CumulativeHazard(cumulative_hazard)(coef, log_hazard.ravel(), *data(*pieces.arrays))[0]
    value = (events * log_hazard).sum() + (event_x * coef).sum() + event_offset
    if frailty is None:
        value -= exposure.sum()
    elif parts.integrate:
        value += frailty.integrated(exposure)
    else:
        u = frailty.logs(exposure)
        value += (frailty.events * u - exposure * pt.exp(u)).sum()
    if frailty is not None:
        frailty.record(exposure)
    pm.Potential("log_likelihood", value)


@_likelihood.register
def _cox(sets: RiskSets, parts: _Parts) -> None:
    coef, frailty = parts.coef, parts.frailty
    covariates = data(*sets.patterns.covariates)
    (zero,) = data(np.zeros(1))
    u = zero
    if frailty is not None:
        guide = pilot(sets, frailty.law, *parts.white)
        guess = CumulativeHazard(cumulative_hazard)(coef, zero, *covariates, *data(*guide.exposures))[0]
        u = frailty.logs(guess, guide)
    value, _, _, exposure, _ = PartialLikelihood(sets.likelihood)(coef, u, *covariates, *data(*sets.spells))
    if frailty is not None:
        frailty.record(exposure)
    pm.Potential("log_likelihood", value.sum())

"""`mle` for parametric baselines, accelerated times, intervals, grouped times and conditioning on entry."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesfrail.classical.accelerated import AcceleratedSurface
from bayesfrail.classical.ascent import Summit, ascend
from bayesfrail.classical.frailty import with_frailty
from bayesfrail.classical.full import FullSurface, check_strata
from bayesfrail.classical.full_profile import FullProfile
from bayesfrail.classical.newton import Maximum, involved
from bayesfrail.classical.plain import as_estimate
from bayesfrail.classical.robust import jackknifed
from bayesfrail.classical.surface import Surface
from bayesfrail.likelihood.accelerated import DISTRIBUTIONS
from bayesfrail.model.baselines import InPieces
from bayesfrail.model.centring import Centred
from bayesfrail.model.model import Model
from bayesfrail.model.parametric import Accelerated
from bayesfrail.results.estimate import UNRESOLVED, Estimate
from bayesfrail.runtime.arrays import Flags, Floats

#: The parts of a model that bring it here.
_FULL = ("parametric", "accelerated", "grouped", "interval", "conditioned")
_NO_SHAPE = (
    "The baseline's parameters have no estimate: the likelihood is flat, or still rising, towards an edge of "
    "their range. Use a shape with fewer parameters, or fewer strata."
)
_NO_LEVEL = (
    "Conditioned on entry, the baseline's level may have no finite estimate if no group is seen from near time 0: a "
    "higher hazard is then offset by hardier survivors."
)


def is_full(model: Model) -> bool:
    return not set(_FULL).isdisjoint(model._parts)


def surface_of(model: Model) -> Surface:
    if isinstance(model.baseline, Accelerated):
        law = DISTRIBUTIONS[model.baseline.distribution]
        return AcceleratedSurface(model._records, law, model._patterns.mean_offset)
    check_strata(model)
    return FullSurface(Centred.of(model))


def fit_full(model: Model, settings: dict[str, Any], shown: bool) -> Estimate:
    surface = surface_of(model)
    if isinstance(surface, FullSurface):
        surface.shown = shown
    summit = ascend(surface, surface.local, surface.start)
    plain, covariance = maximum_of(model, surface, summit), surface.covariance(summit.inverse)
    named = not isinstance(model.baseline, InPieces)
    sound = summit.converged and not (named and summit.flat_in_baseline(surface.size))
    if model._records.robust_units is not None and sound and not model.frailty:
        covariance = _robust(model, surface, summit, jackknife=settings["jackknife"], shown=shown)
    with np.errstate(all="ignore"):
        exposure = surface.exposure(summit.point, np.zeros(len(model._patterns.events)))
    estimate = as_estimate(
        model, plain, settings, exposure, **surface.hazard_fields(summit.point, covariance)
    )
    estimate = replace(estimate, _vcov=covariance[: surface.size, : surface.size])
    if sound and summit.flat_in_baseline(surface.size):
        estimate = replace(estimate, _approximation=UNRESOLVED)
    if named and not sound:
        estimate = replace(estimate, converged=False, _faults=(*estimate._faults, _NO_SHAPE))
    if not model.frailty:
        return estimate
    assert isinstance(surface, FullSurface)
    profile = partial(FullProfile, model, plain, surface, summit)
    estimate = with_frailty(estimate, profile if sound else None, shown=shown)
    if model.entry == "conditioned" and sound and np.isnan(estimate.loglik):
        return replace(estimate, _faults=(*estimate._faults, _NO_LEVEL))
    return estimate


def maximum_of(model: Model, surface: Surface, summit: Summit) -> Maximum:
    """What a summit says of the coefficients."""
    size, scales = surface.size, model._records.scales
    lost, unidentified = (
        involved(surface.basis @ summit.of_coefficients(flat, size), scales)
        for flat in (summit.flat, summit.always_flat)
    )
    lost &= summit.converged
    vcov = surface.basis @ summit.inverse[:size, :size] @ surface.basis.T
    coef = surface.basis @ summit.point[:size]
    return Maximum(coef, summit.value, summit.converged, surface.basis, vcov, lost, unidentified & lost)


def _robust(model: Model, surface: Surface, summit: Summit, *, jackknife: bool, shown: bool) -> Floats:
    """The covariance of all the parameters, by the sandwich or the grouped jackknife."""
    assert model._records.robust_units is not None
    point = summit.point
    influence = surface.scores(point, model._records.robust_units) @ summit.inverse
    if not jackknife:
        return surface.covariance(influence.T @ influence)

    def without(rows: Flags, cluster: int) -> tuple[Maximum, Floats]:
        rest = surface.without(rows)
        refit = ascend(
            rest, rest.local, np.where(np.isfinite(rest.start), point, rest.start), floor=summit.floor
        )
        # A hazard that rests on this cluster alone moves without end, and is given its first-order move.
        finite = np.isfinite(refit.point) & np.isfinite(point)
        shift = np.subtract(refit.point, point, out=-influence[cluster], where=finite)
        fit = maximum_of(model, rest, refit)
        if not isinstance(model.baseline, InPieces) and refit.flat_in_baseline(surface.size):
            fit = replace(fit, converged=False)
        return fit, shift

    return surface.covariance(
        jackknifed(model, without, maximum_of(model, surface, summit).lost, shown=shown)
    )

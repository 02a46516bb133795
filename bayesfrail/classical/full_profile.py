"""A frailty under the likelihoods of `Full`, integrated out exactly."""

from functools import partial
from typing import Any

import numpy as np

from bayesfrail.classical.ascent import Summit, ascend, measured
from bayesfrail.classical.full import FullSurface
from bayesfrail.classical.newton import Maximum
from bayesfrail.classical.penalties import likeliest
from bayesfrail.classical.profile import Profile, Solution, Stuck
from bayesfrail.model.baselines import InPieces
from bayesfrail.model.model import Model
from bayesfrail.runtime.arrays import Floats
from bayesfrail.runtime.progress import Progress

#: Of the differences that say how the frailties move with the estimates.
_STEP = 1e-4
#: A baseline's parameter with a standard error beyond this, on the log scale, is on its way to infinity.
_VAGUE = 100.0
_SECONDS_UNSEEN = 5.0


class FullProfile(Profile):
    """The point of a solution is the coefficients, then the baseline's standard coordinates, 0 where infinite."""

    def __init__(self, model: Model, plain: Maximum, surface: FullSurface, summit: Summit) -> None:
        self._surface, self._summits = surface, {0.0: summit}
        super().__init__(model, plain, self._solution(summit, np.zeros(len(model._patterns.events))))

    def _solution(self, summit: Summit, log_frailty: Floats) -> Solution:
        surface, point = self._surface, np.where(np.isfinite(summit.point), summit.point, 0)
        point[: surface.size] = surface.basis @ point[: surface.size]
        return Solution(point, summit.value, surface.exposure(summit.point, log_frailty), log_frailty)

    def _standard(self, point: Floats) -> Floats:
        size = self._surface.size
        return np.concatenate([np.linalg.solve(self._surface.basis, point[:size]), point[size:]])

    def _solve(self, variance: float, start: Floats) -> Solution:
        surface, likelihood = self._surface, partial(self._surface.local, variance=variance)
        near = self._summits[min(self._summits, key=lambda other: abs(other - variance) / (other + variance))]
        start = np.where(np.isfinite(near.point), self._standard(start), near.point)
        # The line through two fits misleads if a hazard is 0 in only one of them.
        with np.errstate(all="ignore"):
            if surface.vanishing.any() and not likelihood(start).value > likelihood(near.point).value:
                start = near.point
        summit = ascend(surface, likelihood, start, near=near)
        if not summit.converged:
            raise Stuck(variance)
        self._summits[variance] = summit
        return self._solution(summit, self._frailties(summit.point, variance)[0])

    def _frailties(self, point: Floats, variance: float) -> tuple[Floats, Floats]:
        """Each herd's log frailty given its data and these parameters, and its variance."""
        layout = self._surface.layout
        if layout.has_chances:
            found = self._surface.evaluated(point, variance)
            return found.log_frailty, 1 / found.bend
        exposure, before, _ = layout.sums(*self._surface.parameters(point))
        return likeliest(self.law, layout.events, exposure + before, variance)

    def errors(self, variance: float) -> dict[str, Any]:
        surface, size, point = self._surface, self._surface.size, self._summits[variance].point
        summit, plain = (
            measured(self._summits[variance], surface.local(point, variance).information()),
            self._summits[0],
        )
        lost, lost_before = (own.of_coefficients(own.flat, size).shape[1] for own in (summit, plain))
        # In pieces a flat direction is a pair of pieces that no interval tells apart, unless entry conditions.
        must_curve = self._model.entry == "conditioned" or not isinstance(self._model.baseline, InPieces)
        vague = np.diag(summit.inverse)[size:].max() > _VAGUE**2
        shapeless = must_curve and (summit.flat_in_baseline(size) or vague)
        if not summit.converged or lost > lost_before or shapeless:
            raise Stuck(variance)
        # A log frailty is uncertain given the parameters, and moves with their estimates.
        u, spread = self._frailties(point, variance)
        sizes, directions = np.linalg.eigh(summit.inverse)
        curved = np.flatnonzero(sizes > 1e-15 * sizes.max(initial=0))
        with Progress(
            "Errors of the frailties", len(curved), shown=self.shown, patience=_SECONDS_UNSEEN
        ) as bar:
            for done, j in enumerate(curved, 1):
                spread += (
                    sizes[j]
                    * ((self._frailties(point + _STEP * directions[:, j], variance)[0] - u) / _STEP) ** 2
                )
                bar.update(done)
        covariance = surface.covariance(summit.inverse)
        errors = {"_known_vcov": covariance[:size, :size], "_log_frailty_se": np.sqrt(spread)}
        return errors | surface.hazard_fields(point, covariance)

    def widened(self, errors: dict[str, Any], shift: Floats) -> dict[str, Any]:
        size = self._surface.size
        in_hazard = (
            self._surface.natural(self._standard(shift))[size:] * np.isfinite(errors["_log_hazard"]).ravel()
        )
        return {
            "_hazard_cross": errors["_hazard_cross"] + np.outer(in_hazard, shift[:size]),
            "_hazard_vcov": errors["_hazard_vcov"] + np.outer(in_hazard, in_hazard),
        }

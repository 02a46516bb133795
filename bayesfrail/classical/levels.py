"""`mle` for nested and crossed frailties, and slopes."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import linalg

from bayesfrail.classical.laplace import FLAT, NUDGE, Laplace
from bayesfrail.classical.levels_intervals import Profiles
from bayesfrail.classical.plain import as_estimate
from bayesfrail.classical.profile import Stuck
from bayesfrail.model.model import Model
from bayesfrail.results.estimate import UNRESOLVED
from bayesfrail.results.levelled import LevelFit, LevelledEstimate
from bayesfrail.runtime.arrays import Flags, Floats

_FIRST_SD = 0.4
#: A search that ends this near a boundary has ended on it.
_EDGE = 1e-4
_LAPLACE = "The likelihood is Laplace's approximation, which is rough for groups with very few events."


def fit_levels(model: Model, settings: dict[str, Any], shown: bool) -> LevelledEstimate:
    laplace, given = Laplace(model, shown=shown), settings["variance"]
    fixed = given if isinstance(given, Mapping) else {}
    sds = np.sqrt([fixed.get(level.name, np.nan) for level in laplace.levels]) / laplace.units
    angles = [0.0 if 0 in sds[list(pair)] else np.nan for pair in laplace.pairs]
    free = np.isnan(np.r_[sds, angles])
    start = np.r_[np.nan_to_num(sds, nan=_FIRST_SD), np.zeros(len(angles))]

    plain = as_estimate(model, laplace.given.plain, settings, np.zeros(len(model._shared()[1])))
    try:
        if not laplace.given.plain.converged:
            raise Stuck(0.0)
        fields = _fields(laplace, _tidied(laplace, laplace.best(start, free), free), free)
    except (Stuck, np.linalg.LinAlgError):
        fault = (
            "The fit of the frailties failed, and the coefficients shown are those without them. Fix their "
            "variances with variance=, drop a level, or use bayesfrail.sample."
        )
        if any(level.slope is not None for level in laplace.levels):
            fault += " If a slope's covariate lies far from 0, as a year does, centre it first."
        fields = _unknown(laplace) | {"converged": False, "_faults": (*plain._faults, fault)}
    fields["_approximation"] = _LAPLACE + f" {UNRESOLVED}" * laplace.given.unresolved
    return LevelledEstimate(**vars(plain) | fields)._about(model._shared()[1].name)


def _tidied(laplace: Laplace, spread: Floats, free: Flags) -> Floats:
    """The same spread with positive sds, angles within a half turn, and boundaries met exactly."""
    sds, angles = np.split(spread, [len(laplace.levels)])
    sines = np.sin(angles) * [np.sign(sds[list(pair)].prod()) for pair in laplace.pairs]
    sds = np.abs(sds) * ((np.abs(sds) > _EDGE) | ~free[: len(sds)])
    return np.concatenate([sds, np.arcsin(np.where(np.abs(sines) > 1 - _EDGE**2, np.sign(sines), sines))])


def _fields(laplace: Laplace, spread: Floats, free: Flags) -> dict[str, Any]:
    given, size, count = laplace.given, laplace.given.size, len(laplace.levels)
    (point, loglik), root = laplace.mode(spread), laplace.root(spread)
    information = laplace.information(spread)
    inverse = linalg.cho_solve(linalg.cho_factor(information), np.eye(len(point)))
    effects, covariance = root @ point[size:], inverse[:size, :size]
    squares = (root * (root @ inverse[size:, size:])).sum(axis=1)
    known = given.fields(point[:size], covariance)["_vcov"]

    # The inverse of the full Hessian adds the square of each estimate's move per error of the spread.
    sizes, directions = np.linalg.eigh(laplace.curvature(spread, free))
    errors = np.eye(len(spread))[:, free] @ directions[:, sizes > FLAT] / np.sqrt(sizes[sizes > FLAT])
    for error in errors.T:
        step = error * NUDGE / np.linalg.norm(error)
        below, above = (
            np.r_[laplace.mode(at).point[:size], laplace.root(at) @ laplace.mode(at).point[size:]]
            for at in (spread - step, spread + step)
        )
        shift = (above - below) * np.linalg.norm(error) / (2 * NUDGE)
        covariance, squares = covariance + np.outer(shift[:size], shift[:size]), squares + shift[size:] ** 2

    u, sds = laplace.design @ effects, spread[:count] * laplace.units
    exposure, sd_errors = (
        given.exposure(point[:size], u),
        np.linalg.norm(errors, axis=1)[:count] * laplace.units,
    )
    levels = {}
    for level, place, sd, error in zip(laplace.levels, laplace.places, sds, sd_errors, strict=True):
        own = exposure * np.exp(u - laplace.design[:, place] @ effects[place])
        by_group = np.bincount(level.groups.codes[laplace.rows], own, len(level.groups))
        errors_of = 2 * sd * error or math.nan, effects[place], np.sqrt(squares[place])
        levels[level.name] = LevelFit(float(sd**2), *errors_of, by_group)
    fields = given.fields(point[:size], covariance)
    return fields | {
        "loglik": loglik,
        "_model_vcov": fields["_vcov"],
        "_known_vcov": known,
        "_levels": levels,
        "_correlations": {
            laplace.levels[pair[0]].name: math.sin(angle) if sds[list(pair)].all() else math.nan
            for pair, angle in zip(laplace.pairs, spread[count:], strict=True)
        },
        "_intervals": Profiles(laplace, spread, free, np.linalg.norm(errors, axis=1))
        if free[:count].any()
        else None,
    }


def _unknown(laplace: Laplace) -> dict[str, Any]:
    size = laplace.given.size
    return laplace.given.fields(np.zeros(size), np.full((size, size), np.nan)) | {
        "loglik": math.nan,
        "_levels": {
            level.name: LevelFit(math.nan, math.nan, *np.full((3, len(level.groups)), np.nan))
            for level in laplace.levels
        },
        "_correlations": {level.name: math.nan for level in laplace.levels if level.correlated},
    }


def normal_draws(
    estimate: LevelledEstimate, rng: np.random.Generator, size: int
) -> tuple[Floats, Floats | None, list[Floats]]:
    """Coefficients, baseline and each level's effects, drawn together around their mode at the estimated spread."""
    laplace = Laplace(estimate.model, shown=False)
    sds = np.sqrt([estimate._levels[level.name].variance for level in laplace.levels]) / laplace.units
    # At a variance of exactly 0 the frailties would tie, and be ranked by their labels.
    spread = np.r_[sds.clip(min=1e-6), np.arcsin(np.nan_to_num(list(estimate._correlations.values())))]
    point, root, split = laplace.mode(spread).point, laplace.root(spread), laplace.given.size
    factor = linalg.cholesky(laplace.information(spread))
    points = point + linalg.solve_triangular(factor, rng.normal(size=(len(point), size))).T
    effects = (root @ points[:, split:].T).T
    return *laplace.given.natural(points[:, :split]), [effects[:, place] for place in laplace.places]

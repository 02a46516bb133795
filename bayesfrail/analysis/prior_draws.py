"""Independent draws from a model's priors, without a sampler."""

import math
from dataclasses import dataclass
from functools import singledispatch
from typing import Self

import numpy as np

from bayesfrail.analysis.draws import Draws
from bayesfrail.likelihood.piecewise import Pieces
from bayesfrail.model.distributions import Density, Gamma, GammaProcess, Normal, Prior, RandomWalk
from bayesfrail.model.in_force import LEVEL_SD, CoefPriors, on_sd
from bayesfrail.model.model import Model
from bayesfrail.runtime.arrays import Floats
from bayesfrail.runtime.errors import ModelError

#: Half of the classic Gamma(0.001, 0.001) lies beyond any float. An sd stops at exp(±this) instead.
_LOG_SD_LIMIT = 340.0
#: Beyond this variance nearly every frailty is 0 or infinite as a float.
_LARGEST_VARIANCE = 1e4


@dataclass(frozen=True)
class PriorDraws:
    """Each array has the draws along its first axis. What has no proper prior is NaN or None."""

    model: Model
    #: In the user's units. A column with a flat prior is NaN.
    coef: Floats
    #: Zero without a frailty.
    variance: Floats
    #: Draws × strata × pieces, at centred covariates and offset. None under the partial likelihood, and
    #: NaN where the baseline's prior reaches the covariates' means only through a flat coefficient.
    log_hazard: Floats | None
    #: The sd of a random walk's steps.
    step_sd: Floats | None

    @classmethod
    def of(cls, model: Model, rng: np.random.Generator, size: int) -> Self:
        priors, layout = model._in_force, model._layout
        coef = _coefficients(priors.coef_arrays, rng, size)
        sd = (
            np.zeros(size) if priors.frailty_sd is None else standard_deviations(priors.frailty_sd, rng, size)
        )
        if priors.baseline is None:
            return cls(model, coef, sd**2, None, None)
        assert isinstance(layout, Pieces)
        origin = model._records.means * (not model.center)
        shift = layout.patterns.mean_offset + coef[:, origin != 0] @ origin[origin != 0]
        return cls(model, coef, sd**2, *_log_hazards(priors.baseline, layout, shift[:, None, None], rng))

    def with_frailties(self, rng: np.random.Generator) -> Draws:
        """As a fit's draws, with a frailty for each of the model's groups: draws × groups more numbers."""
        model, size = self.model, len(self.coef)
        if model._law is None:
            return Draws(model, self.coef, self.variance, np.ones((size, 1)), None, self.log_hazard)
        if self.variance.max() > _LARGEST_VARIANCE:
            raise ModelError(
                f"The frailty's prior gave a variance of {self.variance.max():.3g}, at which frailties are "
                "too far apart to compute with. Use a prior with a lighter tail."
            )
        none = np.zeros(len(model._outline.events))
        frailty = model._law.draws(rng, none, np.zeros((size, len(none))), self.variance)
        return Draws(model, self.coef, self.variance, frailty, None, self.log_hazard)


def standard_deviations(prior: Density | float, rng: np.random.Generator, size: int) -> Floats:
    """Draws from the one form that every prior on an sd takes, or the fixed sd."""
    if not isinstance(prior, Density):
        return np.full(size, prior)
    order = prior.power + 1
    if prior.rate:
        # rate · q^exponent is gamma.
        logs = (
            _log_gamma(rng, np.full(size, order / prior.exponent)) - math.log(prior.rate)
        ) / prior.exponent
    elif prior.heavy:
        # q^tail / exp(knee) is a ratio of two gammas.
        shape = np.full(size, order / prior.tail)
        logs = (_log_gamma(rng, shape) - _log_gamma(rng, prior.heavy - shape) + prior.knee) / prior.tail
    else:
        # q^order is uniform.
        low, high = sorted([prior.lower**order, prior.upper**order])
        logs = np.log(rng.uniform(low, high, size)) / order
    draws: Floats = np.exp(logs.clip(-_LOG_SD_LIMIT, _LOG_SD_LIMIT))
    return draws


def _log_gamma(rng: np.random.Generator, shape: Floats) -> Floats:
    """Logs of standard gamma draws, which for a small shape would themselves underflow."""
    return np.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential(shape.shape) / shape


def _coefficients(prior: CoefPriors, rng: np.random.Generator, size: int) -> Floats:
    shape, student = (size, len(prior.mu)), np.isfinite(prior.nu)
    noise = np.where(student, rng.standard_t(np.where(student, prior.nu, 1), shape), rng.normal(size=shape))
    coef: Floats = prior.mu + np.where(np.isinf(prior.sigma), np.nan, prior.sigma) * noise
    return coef


@singledispatch
def _log_hazards(
    prior: Prior, pieces: Pieces, shift: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats | None]:
    """Centred log hazards, which are the user's plus `shift`; and the sd of their steps, if they have one."""
    raise TypeError(f"{prior!r} is no prior for a baseline.")


@_log_hazards.register
def _normal(prior: Normal, pieces: Pieces, shift: Floats, rng: np.random.Generator) -> tuple[Floats, None]:
    return shift + rng.normal(prior.mu, prior.sigma, (len(shift), *pieces.events.shape)), None


@_log_hazards.register
def _gamma(prior: Gamma, pieces: Pieces, shift: Floats, rng: np.random.Generator) -> tuple[Floats, None]:
    shape = np.full((len(shift), *pieces.events.shape), prior.shape)
    return shift + _log_gamma(rng, shape) - math.log(prior.rate), None


@_log_hazards.register
def _gamma_process(
    prior: GammaProcess, pieces: Pieces, shift: Floats, rng: np.random.Generator
) -> tuple[Floats, None]:
    guess = np.diff((prior.rate * pieces.edges) ** prior.shape)
    shape = np.broadcast_to(prior.confidence * guess, (len(shift), *pieces.events.shape))
    return shift + _log_gamma(rng, shape) - np.log(prior.confidence * np.diff(pieces.edges)), None


@_log_hazards.register
def _random_walk(
    prior: RandomWalk, pieces: Pieces, shift: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    size, (strata, count) = len(shift), pieces.events.shape
    order = min(prior.order, count)
    step = standard_deviations(on_sd(prior.step), rng, size)
    walk = step[:, None, None] * rng.normal(size=(size, strata, count - order))
    for _ in range(order):
        walk = np.pad(walk, ((0, 0), (0, 0), (1, 0))).cumsum(axis=2)
    if order == 2:
        slope = walk[:, :, -1:] / (count - 1)
        walk += (rng.normal(size=slope.shape) - slope) * np.arange(count)
    walk -= walk.mean(axis=2, keepdims=True)
    if prior.level is not None:
        return walk + shift + rng.normal(prior.level.mu, prior.level.sigma, (size, strata, 1)), step
    crude = pieces.events.sum() / pieces.time_at_risk(np.zeros(len(pieces.event_x))).sum()
    return walk + rng.normal(math.log(crude), LEVEL_SD, (size, strata, 1)), step

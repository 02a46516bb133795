"""Each frailty law as a penalty on the log frailties u: minus their log density, less its value at u = 0."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesfrail.likelihood.laws import Law
from bayesfrail.runtime.arrays import Floats


class Penalty(NamedTuple):
    #: Of u and the variance: the penalty, and its first and second derivatives in each u.
    terms: Callable[[Floats, float], tuple[float, Floats, Floats]]
    #: Whether the penalised partial likelihood peaks where the marginal likelihood does. If not, the
    #: frailties are integrated out by Laplace's approximation.
    conjugate: bool


def _gamma(u: Floats, variance: float) -> tuple[float, Floats, Floats]:
    excess = np.expm1(u)
    return float((excess - u).sum() / variance), excess / variance, np.exp(u) / variance


def _lognormal(u: Floats, variance: float) -> tuple[float, Floats, Floats]:
    return float(u @ u / (2 * variance)), u / variance, np.full(len(u), 1 / variance)


PENALTIES = {"gamma": Penalty(_gamma, conjugate=True), "lognormal": Penalty(_lognormal, conjugate=False)}


def conditional_mode(law: Law, events: Floats, exposure: Floats, variance: float) -> Floats:
    """The most likely log frailty of each herd given its D and A."""
    return law.kernels.standardised(np.zeros(len(events)), exposure, np.sqrt([variance]), events)[0]

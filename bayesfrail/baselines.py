"""Forms of the baseline hazard, to be given to `bayesfrail.Model`."""

from bayesfrail.model.baselines import Cox, Grouped, Piecewise
from bayesfrail.model.parametric import (
    Accelerated,
    Exponential,
    Gamma,
    GeneralisedWeibull,
    Gompertz,
    LogLogistic,
    LogNormal,
    Weibull,
)

__all__ = [
    "Accelerated",
    "Cox",
    "Exponential",
    "Gamma",
    "GeneralisedWeibull",
    "Gompertz",
    "Grouped",
    "LogLogistic",
    "LogNormal",
    "Piecewise",
    "Weibull",
]

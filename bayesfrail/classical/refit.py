"""Fits made along the way, whose faults the caller reports in its own words."""

import warnings
from typing import Any

import numpy as np

from bayesfrail.classical.mle import mle
from bayesfrail.model.model import Model
from bayesfrail.results.estimate import Estimate
from bayesfrail.runtime.errors import ConvergenceWarning


def quiet_mle(model: Model, **settings: Any) -> Estimate:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return mle(model, **settings, progressbar=False)


def height_reached(estimate: Estimate) -> bool:
    """Whether `loglik` is the most that the likelihood allows, as it also is at an infinite coefficient."""
    infinite = set(estimate._not_estimable) - set(estimate._unidentified)
    explained = bool(infinite) + bool(estimate._unidentified)
    return bool(np.isfinite(estimate.loglik)) and len(estimate._faults) == explained

"""The likelihoods without frailty, as functions of the coefficients alone."""

from functools import partial

import numpy as np

from bayesfrail.classical.newton import Local, Maximum, maximise
from bayesfrail.classical.piecewise import profiled
from bayesfrail.data.records import Records
from bayesfrail.likelihood.cox import RiskSets, partial_likelihood
from bayesfrail.likelihood.exact import EXACT, exact_information
from bayesfrail.likelihood.information import Information
from bayesfrail.likelihood.piecewise import Pieces
from bayesfrail.runtime.arrays import Floats


def cox_likelihood(sets: RiskSets, coef: Floats) -> Local:
    """The partial likelihood under Breslow's or Efron's rule, with every frailty at 1."""
    log_frailty = np.zeros(len(sets.patterns.events))
    value, gradient, *_ = partial_likelihood(coef, log_frailty, *sets.arrays)
    return Local(float(value[0]), gradient, lambda: Information(sets, coef, log_frailty).coef)


def plain_likelihood(layout: Pieces | RiskSets, ties: str | None, coef: Floats) -> Local:
    """The likelihood of any baseline. The hazards of a piecewise one are profiled out."""
    if isinstance(layout, Pieces):
        return profiled(layout, coef)
    if ties in EXACT:
        value, gradient, information = exact_information(ties, layout, coef)
        return Local(float(value), gradient, lambda: information)
    return cox_likelihood(layout, coef)


def plain_fit(records: Records, layout: Pieces | RiskSets, ties: str | None) -> Maximum:
    events = float(layout.patterns.events.sum())
    return maximise(partial(plain_likelihood, layout, ties), records.scales, events)

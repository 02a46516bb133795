"""Maximum likelihood finds the parameters of simulated data. tests.validation.models does so for posteriors."""

import pytest

import bayesfrail as bf
from tests.models.truth import NAMES, case, intervals


@pytest.mark.parametrize("name", NAMES)
def test_the_truth_is_within_a_narrow_interval(name):
    model, truth = case(name)
    fit = bf.mle(model, progressbar=False)
    found = intervals(fit, truth, 0.999)
    assert fit.converged
    assert len(found) >= len(truth) - (name == "slope")
    for parameter, (value, lower, upper) in found.items():
        assert lower < value < upper, parameter
        assert upper - lower < 4 * abs(value), parameter

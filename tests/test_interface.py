"""The public names."""

import inspect

import pytest

import bayesfrail as bf


@pytest.mark.parametrize("name", bf.__all__)
def test_every_public_name_is_there_and_documented(name):
    value = getattr(bf, name)
    for member in [value, *(getattr(value, inner) for inner in getattr(value, "__all__", []))]:
        assert member.__doc__


def test_nothing_else_is_offered():
    assert dir(bf) == bf.__all__
    with pytest.raises(AttributeError):
        _ = bf.Records


def test_the_curves_and_tests_without_a_model():
    curves = {"aalen_johansen", "kaplan_meier", "life_table", "nelson_aalen", "turnbull"}
    tests = {
        "fixed_time_test",
        "grouped_test",
        "interval_logrank",
        "logrank",
        "pp_test",
        "qq_test",
        "renyi_test",
    }
    assert {*curves, *tests, "bootstrap", "exact_bootstrap"} <= set(bf.classical.__all__)
    assert {"pp", "qq", "survival"} <= set(bf.plots.__all__)
    for name in curves | tests:
        arguments = [
            n for n in inspect.signature(getattr(bf.classical, name)).parameters if n != "progressbar"
        ]
        assert arguments[:2] + arguments[-2:] == ["formula", "data", "weights", "missing"]


def test_the_names_for_simulating():
    assert bf.simulate.__all__ == ["Covariate", "Design", "generate", "study"]

"""Curves and interactions, as a reader is told them. All data here are simulated."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayesfrail as bf
from bayesfrail.cli import printout
from bayesfrail.display.findings import ratio_sentences
from tests.fits import made_up

ENDS = ["ratio", "lower", "upper"]


@cache
def cows():
    """The vaccine's effect grows by 0.25 a year from none in 2008. The hazard is lowest at a milk yield of 25."""
    rng, size = np.random.default_rng(1), 1501
    data = pd.DataFrame(
        {
            "vacc": (rng.random(size) < 0.4) * 1,
            "year": rng.integers(2006, 2011, size),
            "milk": rng.normal(25, 5, size).round(1),
            "breed": rng.choice(["a", "b", "c"], size, p=[0.2, 0.5, 0.3]),
            "herd": np.arange(size) % 10,
        }
    )
    onset = rng.exponential(size=size) / np.exp(
        0.25 * data["vacc"] * (data["year"] - 2008) + 0.03 * (data["milk"].clip(15, 35) - 25) ** 2
    )
    return data.assign(time=onset.clip(upper=1), status=onset < 1)


def estimate(terms, data=None, baseline="cox"):
    return bf.mle(
        bf.Model(f"Surv(time, status) ~ {terms}", cows() if data is None else data, baseline=baseline)
    )


def said(fit):
    return " ".join(ratio_sentences(fit, fit.ratios()))


def test_plain_terms_are_told_as_in_the_summary():
    fit = estimate("vacc + breed + log(milk)")
    pd.testing.assert_frame_equal(fit.ratios(), fit.summary())


@pytest.mark.parametrize(("baseline", "more"), [("cox", ""), ("weibull", ""), ("cox", " + cluster(herd)")])
def test_a_part_of_an_interaction_is_the_coefficient_of_the_centred_model(baseline, more):
    ratios = estimate("vacc * year" + more, baseline=baseline).ratios()
    assert list(ratios.index) == ["vacc at year = 2008", "year at vacc = 0", "vacc:year"]
    centred = estimate("vacc * year" + more, cows().eval("year = year - 2008"), baseline).summary()
    assert ratios.to_numpy() == pytest.approx(centred.to_numpy(), rel=1e-4, abs=1e-8)


def test_no_effect_is_announced_that_does_not_exist():
    text = said(estimate("vacc * year"))
    assert "The hazard is" not in text
    assert "the ratio for each unit more of vacc is multiplied by" in text


@pytest.mark.parametrize(
    "terms",
    ["vacc * year * milk", "year + I(year^2)", "breed * ns(year, 2)", "vacc + vacc:year + year + tv(milk)"],
)
def test_no_ratio_depends_on_an_origin(terms):
    first, second = (
        estimate(terms, cows().assign(year=cows()["year"] - 2000 + shift, milk=cows()["milk"] - shift))
        for shift in (0, 30)
    )
    assert second.ratios()[ENDS].to_numpy() == pytest.approx(first.ratios()[ENDS].to_numpy(), rel=1e-4)


def test_a_square_is_told_alike_however_it_is_written():
    low, middle, high = cows()["milk"].quantile([0.25, 0.5, 0.75])
    fit = estimate("milk + I(milk^2)")
    steps = np.array([[b - a, b**2 - a**2] for a, b in ((low, high), (low, middle), (middle, high))])
    for each in (fit, estimate("poly(milk, 2)")):
        ratios = each.ratios()
        assert ratios.index[0] == f"milk {high:g} vs {low:g}"
        assert ratios["coef"].tolist() == pytest.approx(steps @ fit.summary()["coef"], rel=1e-5)
        assert ratios["se"].tolist() == pytest.approx(np.diag(steps @ fit.vcov @ steps.T) ** 0.5, rel=1e-5)


def test_a_curve_that_falls_and_rises_is_told_in_halves():
    low, middle, high = cows()["milk"].quantile([0.25, 0.5, 0.75])
    text = said(estimate("ns(milk, 3)"))
    assert f"higher, which is worse, with milk at {high:g} against {middle:g}" in text
    assert f"lower, which is better, with milk at {middle:g} against {low:g}" in text
    assert "ns(" not in text


def test_the_report_and_the_terminal_name_no_column_of_a_curve(tmp_path):
    model = bf.Model("Surv(time, status) ~ ns(milk, 3) + (1 | herd)", cows(), baseline="cox")
    post = made_up(model, frailty=np.ones((40, 10)), coef=np.random.default_rng(1).normal(size=(2, 20, 3)))
    page = bf.report(bf.mle(model), tmp_path / "report.html").read_text("utf-8")
    for text in (page, printout.findings(post, None)):
        assert post.ratios().index[0] in text
        assert "ns(milk, 3)[" not in text


def test_a_posteriors_ratios_are_its_contrasts_also_without_the_records(tmp_path):
    model = bf.Model("Surv(time, status) ~ breed * bs(milk, 4) + (1 | herd)", cows(), baseline="cox")
    post = made_up(model, frailty=np.ones((40, 10)), coef=np.random.default_rng(1).normal(size=(2, 20, 14)))
    low, high = cows()["milk"].quantile([0.25, 0.75])
    wanted = bf.contrast(post, {"breed": "b", "milk": high}, {"breed": "b", "milk": low}).table
    bf.save(post, tmp_path / "fit.nc", data=False)
    for fit in (post, bf.load(tmp_path / "fit.nc")):
        found = fit.ratios().loc[f"milk {high:g} vs {low:g} at breed = b"]
        assert found.tolist() == pytest.approx(wanted.iloc[0].tolist())


def test_the_forest_plot_and_the_printouts_show_those_ratios():
    fit = estimate("vacc * year + poly(milk, 2)")
    both = bf.compare({"a": fit, "b": estimate("vacc * year + ns(milk, 3)")})
    for result in (fit, both):
        ax = bf.plots.forest(result)
        assert [label.get_text() for label in ax.get_yticklabels()] == list(fit.ratios().index)
        assert 0.2 < ax.get_xlim()[0] < ax.get_xlim()[1] < 5
        assert repr(result).index("vacc at year = 2008") < repr(result).index("poly(milk, 2)[1]")

"""The recording step, near-equal times and time 0."""

import numpy as np
import pandas as pd
import pytest

import bayesfrail as bf

DAYS = np.arange(1, 400)


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (DAYS, 1),
        (DAYS * 7, 7),
        (DAYS + 1000, 1),
        ([6, 10, 15], 1),
        ([1.5, 3.5, 4.5], 0.5),
        (DAYS / 365.25, 1 / 365.25),
        ((DAYS / 365.25).round(6), 1 / 365.25),
        ((DAYS / 10).astype(np.float32), 0.1),
        (DAYS * 1e-12, 1e-12),
        (np.random.default_rng(0).exponential(size=5), 0),
        (np.random.default_rng(0).exponential(size=500), 0),
        ([5, 5], 0),
    ],
)
def test_the_step_is_detected(records, times, step):
    found = records("1", pd.DataFrame({"time": times, "status": 1}))
    assert found.step == pytest.approx(step, rel=1e-5, abs=0)


def test_splitting_a_row_does_not_change_the_step(records):
    data = pd.DataFrame({"a": [0, 0, 0, 2.37], "b": [2, 4, 2.37, 6], "status": [1, 1, 0, 1]})
    assert records("Surv(a, b, status) ~ 1", data).step == 2


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_times_that_differ_by_rounding_are_tied_in_any_unit(records, unit):
    times = np.array([0.3 * (1 + 1e-12), 0.3, 0.3000001, 0.7]) * unit
    found = records("1", pd.DataFrame({"time": times, "status": 1}))
    assert found.stop.tolist() == [times[1], *times[1:]]


def test_rounding_makes_no_overlap_and_hides_no_empty_row(records):
    data = pd.DataFrame({"cow": 1, "a": [0, 0.3], "b": [0.1 + 0.2, 1], "status": [0, 1]})
    found = records("Surv(a, b, status) ~ 1", data, id="cow")
    assert found.stop[0] == found.start[1]
    with pytest.raises(bf.DataError, match="not before the exit"):
        records("Surv(a, b, status) ~ 1", data.assign(a=0.3))


def test_an_event_at_time_zero_counts_unless_there_is_an_entry_column(records, changed):
    data = changed("time", {101: 0})
    found = records("1", data)
    assert found.event[0]
    assert found.notes == ("1 event at time 0, counted with every subject at risk.",)
    with pytest.raises(bf.DataError, match=r"index 101 \('0 to 0'\)"):
        records("Surv(entry, time, status) ~ 1", data.assign(entry=0))


def test_a_cut_ties_with_a_time_by_the_same_rule():
    data = pd.DataFrame({"time": [0.1, 0.1 + 0.2, 0.5], "status": 1})
    model = bf.Model("Surv(time, status) ~ 1", data, baseline=bf.baselines.Piecewise([0.3]))
    assert model.baseline.cuts == (0.1 + 0.2,)

"""Bad tables are refused with the column, the rows and the remedy."""

import numpy as np
import pandas as pd
import pytest

import bayesfrail as bf


@pytest.mark.parametrize(
    ("column", "cells", "message"),
    [
        ("age", {102: None, 105: None}, r"'age' is missing in 2 rows: index 102 and 105\..*missing=\"drop\""),
        ("time", {101: None}, r"'time' is missing in 1 row: index 101\. Fill"),
        ("status", {110: None}, r"'status' is missing in 1 row: index 110\. Fill"),
        ("herd", {103: None}, r"'herd' is missing in 1 row: index 103\. Fill"),
        ("herd", {103: "  "}, r"'herd' is missing in 1 row: index 103\. Fill"),
        ("herd", {103: "x "}, r"'herd' has a label that differs.*index 103 \('x '\).*strip"),
        ("herd", {101: 1, 102: "1"}, r"'herd' has a label that differs.*index 102 \('1'\)"),
        ("age", {104: np.inf}, r"'age' is infinite or undefined in 1 row: index 104 \(inf\)\. Correct"),
        ("time", {104: np.inf}, r"'time' is infinite or undefined in 1 row: index 104 \(inf\)\. Correct"),
        (
            "time",
            {102: -1, 109: -3},
            r"'time' is negative in 2 rows: index 102 \(-1\) and 109 \(-3\).*origin",
        ),
        ("time", {106: "9 days"}, r"'time' is not a number in 1 row: index 106 \('9 days'\)\. Correct"),
        ("age", {106: "?"}, r"'age' is not a number in 1 row: index 106 \('\?'\).*C\(age\)"),
        ("age", {106: [1, 2]}, r"'age' must hold one real number or one label"),
        ("age", {106: 1j}, r"'age' must hold one real number or one label"),
        ("status", {103: 2}, r"'status' must be 0 or 1.*1 row: index 103 \(2\).*status == 2\)"),
        ("status", {103: 0.5}, r"'status' must be 0 or 1.*1 row: index 103 \(0.5\)"),
        ("status", {103: "?"}, r"'status' must be 0 or 1.*1 row: index 103 \('\?'\)"),
    ],
)
def test_a_bad_cell_is_named(records, changed, column, cells, message):
    with pytest.raises(bf.DataError, match=message):
        records("age + (1 | herd)", changed(column, cells))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("agee", r"no column 'agee'\. Did you mean 'age'\?"),
        ("(1 | Herd)", r"no column 'Herd'\. Did you mean 'herd'\?"),
        ("Surv(tiem, status) ~ 1", r"no column 'tiem'\. Did you mean 'time'\?"),
        ("log(age - 1)", r"'log\(age - 1\)' is infinite or undefined in 1 row: index 106 \(-inf\)"),
        ("I(age^300):I(milk^100)", r"'I\(age\^300\):I\(milk\^100\)' is infinite or undefined"),
        ("strata(log(age - 2) > 0)", r"is undefined in 1 row: index 106"),
        ("C(log(age - 2) > 0)", r"is undefined in 1 row: index 106"),
        ("Surv(time, log(age - 2) > 0) ~ 1", r"event .* is undefined in 1 row: index 106"),
        ("Surv(time, status * 0) ~ 1", r"no events.*all 10 rows.*which value marks the event"),
        ('Surv(time, code == "m") ~ 1', r"no events.*'code' holds 'M', 'B' and 'E'"),
        ('Surv(time, status == "1") ~ 1', r"compares 'status' with '1', but the column holds 1 and 0"),
        ("Surv(time * 0, status) ~ 1", r"is 0 in every row"),
        ("I(age * 0 + 3)", r"'I\(age \* 0 \+ 3\)' is constant.*Remove it"),
        (
            "age + milk + breed + I(age - 2 * milk)",
            r"milk\)' is collinear with 'age' and 'milk':.*Remove one",
        ),
        ("age + I(age + 1) + milk", r"'I\(age \+ 1\)' is collinear with 'age':"),
        ("C(breed) + breed", r"'breed' is collinear with 'breed\[56\]' and 'breed\[66\]'"),
        ("age + sex + strata(sex)", r"'sex\[m\]' is constant within every stratum.*Remove it or the strata"),
        ("age + C(time)", r"10 coefficients for 10 rows, 9 of them for 'time'"),
        ('C(pen, ref="A")', r"reference 'A' is not a level of 'pen'\. Did you mean 'a'\?"),
    ],
)
def test_a_formula_that_the_data_cannot_serve(records, formula, message):
    with pytest.raises(bf.DataError, match=message):
        records(formula)


@pytest.mark.parametrize(("no", "yes"), [(1, 2), ("lost", "Yes")])
def test_the_remedy_for_another_status_code_works(records, cows, no, yes):
    data = cows.assign(status=cows.status.map({0: no, 1: yes})).iloc[::-1]
    with pytest.raises(bf.DataError, match="must be 0 or 1") as refusal:
        records("1", data)
    remedy = str(refusal.value).split("Surv(..., ")[1].removesuffix(").")
    assert records(f"Surv(time, {remedy}) ~ 1", data).event.tolist() == (data.status == yes).tolist()


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"age": 4}, r"'age' is constant.*Remove it"),
        ({"age": "old"}, r"'age' is constant \('old' in every row\)"),
        ({"age": np.nan}, r"'age' is missing in 10 rows: index 101, .* and 5 more\. No row is complete"),
        ({"age": [f"{n},5" for n in range(10)]}, r"'age' holds its numbers as text.*point for decimals"),
        ({"age": list("1234512345")}, r"'age' holds its numbers as text.*to_numeric.*C\(age\)"),
        ({"time": pd.date_range("2020", periods=10)}, r"'time' holds dates or durations.*dt\.days"),
        ({"herd": "x"}, r"'herd' is 'x' in every row.*Remove its term"),
    ],
)
def test_a_bad_column(records, cows, columns, message):
    with pytest.raises(bf.DataError, match=message):
        records("age + (1 | herd)", cows.assign(**columns))


def test_entry_must_come_before_exit(records, cows):
    data = cows.assign(entry=[0, 8, 0, 13, 0, 0, 0, 0, 0, 0])
    message = r"'entry' is not before the exit 'time' in 2 rows: index 102 \('8 to 8'\) and 104.*half a day"
    with pytest.raises(bf.DataError, match=message):
        records("Surv(entry, time, status) ~ 1", data)
    with pytest.raises(bf.DataError, match=r"'entry' is negative in 10 rows"):
        records("Surv(entry, time, status) ~ 1", cows.assign(entry=-1))


def test_rows_of_one_subject_may_touch_or_leave_gaps_but_not_overlap(records):
    data = pd.DataFrame({"cow": [7, 8, 7, 8], "a": [4, 0, 0, 5], "b": [9, 3, 4, 6], "status": [1, 0, 0, 1]})
    assert (
        records("Surv(a, b, status) ~ 1", data, id="cow").describe() == "4 rows, 2 events, 2 subjects (cow)"
    )
    message = r"one 'cow' overlap in time in 2 rows: index 0 \(7\) and 2 \(7\)\. Each row .* must start"
    with pytest.raises(bf.DataError, match=message):
        records("Surv(a, b, status) ~ 1", data.assign(a=[3, 0, 0, 5]), id="cow")
    with pytest.raises(bf.DataError, match=r"overlap in time in 4 rows.*write Surv\(start, stop, event\)"):
        records("Surv(b, status) ~ 1", data, id="cow")


@pytest.mark.parametrize("weight", [0, -2])
def test_weights_must_be_positive(records, changed, weight):
    with pytest.raises(bf.DataError, match=rf"weight 'milk' is not above 0 in 1 row: index 103 \({weight}\)"):
        records("1", changed("milk", {103: weight}), weights="milk")


def test_tables_of_the_wrong_shape(records, cows):
    with pytest.raises(bf.DataError, match="no rows"):
        records("age", cows.iloc[:0])
    with pytest.raises(bf.DataError, match="2 columns are called 'age'"):
        records("age", cows.rename(columns={"milk": "age"}))
    with pytest.raises(bf.DataError, match=r"not a str\. To read a file, use bayesfrail\.read"):
        records("age", "cows.csv")


def test_misspelt_settings(records, cows):
    with pytest.raises(bf.ModelError, match=r"Did you mean 'drop'\?"):
        records("age", missing="dorp")
    with pytest.raises(bf.ModelError, match="weights= takes the name of a column, not a Series"):
        records("age", weights=cows.milk)
    with pytest.raises(bf.ModelError, match=r"'agee'.*Did you mean 'age'\?"):
        records("age", priors=bf.Priors(coef={"agee": bf.priors.Normal(mu=0, sigma=1)}))

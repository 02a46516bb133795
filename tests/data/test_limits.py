"""Past a limit, the refusal is immediate and gives the size asked for."""

import gzip
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayesfrail as bf
from bayesfrail.runtime import limits


def table(rows):
    row = np.arange(rows)
    return pd.DataFrame({"time": row + 1, "status": 1, "a": row % 1000, "b": row % 999, "cow": row})


def test_rows():
    huge = pd.DataFrame(index=pd.RangeIndex(20_000_001))
    with pytest.raises(bf.DataError, match="20,000,001 rows, and the limit is 20,000,000"):
        bf.Model("Surv(time, status) ~ 1", huge)


@pytest.mark.parametrize(
    ("terms", "size"),
    [
        (" * ".join(f"x{n}" for n in range(40)), "1,099,511,627,775"),
        (f"({' + '.join(f'x{n}' for n in range(100))})^4", "4,087,975"),
        (":".join(f"(x{n} + y{n})" for n in range(30)), "1,073,741,824"),
        ("/".join(f"({' + '.join(f'x{n}_{k}' for k in range(100))})" for n in range(11)), "1,100"),
    ],
    ids=["star", "power", "colon", "slash"],
)
def test_terms(terms, size):
    with pytest.raises(bf.FormulaError, match=f"{size} terms, and the limit is 1,000"):
        bf.Model(f"Surv(time, status) ~ {terms}", table(5))


@pytest.mark.parametrize(
    ("terms", "rows", "message"),
    [
        ("C(cow)", 5000, r"'cow' has 5,000 levels, and the limit is 1,000.*\(1 \| column\)"),
        ("C(a) * C(b)", 5000, "998,999 coefficients, and the limit is 2,000"),
        ("C(a) + C(b) + ns(cow, 5)", 5000, "2,002 coefficients"),
        ("bs(cow, df=4000)", 5000, "4,000 coefficients"),
        ("C(a) + C(b)", 300_000, "599,100,000 covariate values"),
    ],
)
def test_levels_and_coefficients(terms, rows, message):
    with pytest.raises(bf.BayesfrailError, match=message):
        bf.Model(f"Surv(time, status) ~ {terms}", table(rows))


def test_pieces():
    assert len(bf.baselines.Piecewise(range(1, 1000)).cuts) == 999
    for options in ({"pieces": 10**12}, {"cuts": range(1, 10**12)}):
        with pytest.raises(bf.ModelError, match="1,000,000,000,000 pieces, and the limit is 1,000"):
            bf.baselines.Piecewise(**options)


@pytest.mark.parametrize(
    ("limit", "write", "message"),
    [
        ("FILE_BYTES", lambda d: d.to_csv().encode(), r"csv' has [\d,]+ bytes"),
        ("FILE_BYTES", lambda d: gzip.compress(b"1,1\n" * 5000), "Unpacked.* 20,000 bytes"),
        ("FILE_COLUMNS", lambda d: d.T.to_csv().encode(), "5,001 columns"),
        ("FILE_CELLS", lambda d: d.to_csv().encode(), "at least 12,000 cells"),
        ("ROWS", lambda d: d.to_csv().encode(), "at least 2,000 rows"),
        ("ROWS", lambda d: d.to_parquet(), "5,000 rows"),
    ],
)
def test_files(file, monkeypatch, limit, write, message):
    monkeypatch.setattr(limits, limit, replace(getattr(limits, limit), most=1000))
    with pytest.raises(bf.DataError, match=f"{message}, and the limit is 1,000"):
        bf.read(file(write(table(5000))))


def test_strata_times_pieces():
    with pytest.raises(bf.ModelError, match=r"5,000,000 hazards \(strata × pieces\)"):
        bf.Model(
            "Surv(time, status) ~ strata(cow)", table(5000), baseline=bf.baselines.Piecewise(range(1, 1000))
        )

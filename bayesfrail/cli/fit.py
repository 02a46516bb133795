"""The commands `fit` and `demo`."""

from pathlib import Path

import bayesfrail as bf
from bayesfrail.cli.options import ModelOptions, SamplingOptions
from bayesfrail.cli.reading import DataFile, ReadingOptions

DEMO_FORMULA = "Surv(day, diarrhoea) ~ calving + born + (1 | herd)"


def fit(
    file: DataFile,
    formula: str,
    /,
    *,
    out: Path = Path("bayesfrail-results"),
    reading: ReadingOptions | None = None,
    model: ModelOptions | None = None,
    sampling: SamplingOptions | None = None,
) -> None:
    """Fit a Bayesian frailty model to a file, and rank its groups.

    Parameters
    ----------
    file
        A table with a row per subject: CSV, xlsx, Parquet, Stata, SAS or SPSS. - is standard input.
    formula
        In quotes, as "Surv(time, status) ~ age + (1 | herd)".
    out
        The folder for the results.
    """
    _run((model or ModelOptions()).model(formula, (reading or ReadingOptions()).table(file)), sampling, out)


def demo(*, out: Path = Path("bayesfrail-demo"), sampling: SamplingOptions | None = None) -> None:
    """Do what fit does, on simulated records of diarrhoea in 3,047 calves from 92 herds.

    Parameters
    ----------
    out
        The folder for the results.
    """
    _run(bf.Model(DEMO_FORMULA, bf.datasets.calves(), frailty="gamma"), sampling, out)


def _run(model: "bf.Model", sampling: SamplingOptions | None, out: Path) -> None:
    from bayesfrail.cli import printout
    from bayesfrail.store.atomic import writable_folder, write_text
    from bayesfrail.store.tables import write_csv

    writable_folder(out)
    print(model, end="\n\n", flush=True)
    post = bf.sample(model, **vars(sampling or SamplingOptions()))
    tables = {"summary": post.summary(), "heterogeneity": post.heterogeneity()}
    ranking = bf.rank(post) if model.frailty else None
    if ranking is not None:
        tables["ranking"] = ranking.table
    findings = printout.findings(post, ranking)
    for name, frame in tables.items():
        write_csv(frame, out / f"{name}.csv")
    write_text(out / "fit.txt", f"{model}\n\n{findings}\n")
    names = [*(f"{name}.csv" for name in tables), "fit.txt"]
    print(f"\n{findings}\n\n{printout.written(out, names, ['ranking.csv'])}")

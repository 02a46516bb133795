"""The commands `fit` and `demo`."""

from pathlib import Path

import bayesfrail as bf
from bayesfrail.cli.options import ModelOptions, SamplingOptions
from bayesfrail.cli.reading import DataFile, ReadingOptions
from bayesfrail.cli.results import FileOptions, RankingOptions, prepare, write_results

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
    ranking: RankingOptions | None = None,
    files: FileOptions | None = None,
) -> None:
    """Fit a Bayesian frailty model to a file, rank its groups, and write a report.

    Parameters
    ----------
    file
        A table with a row per subject: CSV, xlsx, Parquet, Stata, SAS or SPSS. - is standard input.
    formula
        In quotes, as "Surv(time, status) ~ age + (1 | herd)".
    out
        The folder for the results.
    """
    described = (model or ModelOptions()).model(formula, (reading or ReadingOptions()).table(file))
    _run(described, out, sampling, ranking, files)


def demo(
    *,
    out: Path = Path("bayesfrail-demo"),
    sampling: SamplingOptions | None = None,
    ranking: RankingOptions | None = None,
    files: FileOptions | None = None,
) -> None:
    """Do what fit does, on simulated records of diarrhoea in 3,047 calves from 92 herds.

    Parameters
    ----------
    out
        The folder for the results.
    """
    _run(bf.Model(DEMO_FORMULA, bf.datasets.calves(), frailty="gamma"), out, sampling, ranking, files)


def _run(
    model: "bf.Model",
    out: Path,
    sampling: SamplingOptions | None,
    ranking: RankingOptions | None,
    files: FileOptions | None,
) -> None:
    ranking, files = ranking or RankingOptions(), files or FileOptions()
    prepare(model, out, ranking, files)
    print(model, end="\n\n", flush=True)
    write_results(bf.sample(model, **vars(sampling or SamplingOptions())), out, ranking, files)

"""The command `approaches`."""

from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import bayesfrail as bf
from bayesfrail.cli.options import ModelOptions, SamplingOptions
from bayesfrail.cli.reading import DataFile, ReadingOptions


def approaches(
    file: DataFile,
    formula: str,
    /,
    *,
    out: Path = Path("bayesfrail-results"),
    posterior: Annotated[bool, Parameter(negative="--no-posterior")] = True,
    reading: ReadingOptions | None = None,
    model: ModelOptions | None = None,
    sampling: SamplingOptions | None = None,
) -> None:
    """Compare the ways of dealing with groups: ignored, fixed, stratified, marginal and as a frailty.

    Parameters
    ----------
    file
        The data, with a row per subject; - is standard input.
    formula
        In quotes, as "Surv(time, status) ~ age + (1 | herd)".
    out
        The folder for the results.
    posterior
        Whether to sample the Bayesian frailty model too.
    """
    from bayesfrail.cli import printout
    from bayesfrail.store.atomic import replacing, writable_folder
    from bayesfrail.store.tables import write_csv
    from bayesfrail.studies.approaches import bayesian

    described = (model or ModelOptions()).model(formula, (reading or ReadingOptions()).table(file))
    sampled = bayesian(described)
    writable_folder(out)
    print(described, end="\n\n", flush=True)
    post = posterior and bf.sample(sampled, **vars(sampling or SamplingOptions()))
    comparison = bf.compare_approaches(described, posterior=post)
    write_csv(comparison.table, out / "approaches.csv")
    figure: Any = bf.plots.forest(comparison).figure
    with replacing(out / "approaches.png") as draft:
        figure.savefig(draft, dpi=150, bbox_inches="tight")
    print(f"\n{comparison}\n\n{printout.written(out, ['approaches.csv', 'approaches.png'])}")

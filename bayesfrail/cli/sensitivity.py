"""The command `sensitivity`."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import bayesfrail as bf
from bayesfrail.cli.options import ModelOptions, SamplingOptions
from bayesfrail.cli.reading import DataFile, ReadingOptions
from bayesfrail.cli.results import FlagOptions
from bayesfrail.runtime.errors import ModelError
from bayesfrail.runtime.progress import say

_SOMETIMES = ("sensitivity_flags.csv", "sensitivity_groups.csv", "sensitivity_tipping_points.csv")


@Parameter(name="*", group="Study")
@dataclass(frozen=True, kw_only=True)
class StudyOptions(FlagOptions):
    """What to try, and where.

    Parameters
    ----------
    scenarios
        A TOML file with a table of priors for each scenario. Left out, the usual alternatives.
    scheduler
        The address of a Dask scheduler, for the refits. Left out, they run on this machine.
    """

    scenarios: Path | None = None
    scheduler: str | None = None


def sensitivity(
    file: DataFile,
    formula: str | None = None,
    /,
    *,
    out: Path = Path("bayesfrail-results"),
    report: Annotated[bool, Parameter(negative="--no-report")] = True,
    study: StudyOptions | None = None,
    reading: ReadingOptions | None = None,
    model: ModelOptions | None = None,
    sampling: SamplingOptions | None = None,
) -> None:
    """Find out whether other priors would give other hazard ratios, or another list of groups.

    Parameters
    ----------
    file
        A file with a row per subject; or, without a formula, a fit.nc.
    formula
        In quotes, as "Surv(time, status) ~ age + (1 | herd)".
    out
        The folder for the results. A study that was interrupted goes on from there, given the same --seed.
    report
        Whether to write sensitivity.html: the report, with a section on the study.
    """
    reading, model, sampling = (
        reading or ReadingOptions(),
        model or ModelOptions(),
        sampling or SamplingOptions(),
    )
    if formula is None and (reading, model, sampling) != (
        ReadingOptions(),
        ModelOptions(),
        SamplingOptions(),
    ):
        raise ModelError(
            "A saved fit has its own data, model and seed. Leave those options out, or give a formula."
        )
    saved = _saved(file) if formula is None else None
    described = saved.model if saved else model.model(str(formula), reading.table(file))
    with _prepared(described, study or StudyOptions(), out) as arguments:
        print(described, end="\n\n", flush=True)
        _run(saved or bf.sample(described, **vars(sampling)), arguments, out, report=report)


def _saved(file: Path) -> "bf.Posterior":
    from bayesfrail.store.fits import is_saved_fit

    if str(file) == "-" or (file.is_file() and not is_saved_fit(file)):
        raise ModelError(
            'A file of data needs a formula after it, as "Surv(time, status) ~ age + (1 | herd)".'
        )
    fit = bf.load(file)
    if not isinstance(fit, bf.Posterior):
        raise ModelError(
            "That file holds a maximum-likelihood estimate, which has no priors. Save a posterior."
        )
    return fit


@contextmanager
def _prepared(model: "bf.Model", options: StudyOptions, out: Path) -> Iterator[dict[str, Any]]:
    """The verb's arguments. Whatever can be refused is refused here, before any sampling."""
    from bayesfrail.cli.prior_files import read_scenarios
    from bayesfrail.runtime.executors import connect
    from bayesfrail.store.atomic import writable_folder
    from bayesfrail.studies.sensitivity.scenarios import planned
    from bayesfrail.studies.sensitivity.verb import checked_rules

    rules = {name: getattr(options, name) for name in ("within", "threshold", "worst", "fdr")}
    checked_rules(model._about(options.group), **rules, level=0.95)
    scenarios = None if options.scenarios is None else read_scenarios(options.scenarios)
    if scenarios is not None:
        planned(model, scenarios)
    writable_folder(out)
    with nullcontext() if options.scheduler is None else connect(options.scheduler) as executor:
        yield {
            "scenarios": scenarios,
            "executor": executor,
            "folder": out / "refits",
            "group": options.group,
            **rules,
        }


def _run(post: "bf.Posterior", arguments: dict[str, Any], out: Path, *, report: bool) -> None:
    from bayesfrail.cli import printout
    from bayesfrail.store.atomic import write_text
    from bayesfrail.store.tables import write_csv

    say(f"If interrupted, the study goes on from the same saved fit, or with --seed {post.seed}.")
    study = bf.sensitivity(post, **arguments)
    tables = {"sensitivity.csv": study.table, "sensitivity_estimates.csv": study.estimates}
    if post.model.frailty:
        tables |= {"sensitivity_flags.csv": study.flags, "sensitivity_groups.csv": study.groups}
    if study._sweep:
        tables["sensitivity_tipping_points.csv"] = study.tipping_points
    findings = f"{study}\n\nSeed: {post.seed}."
    for name, table in tables.items():
        write_csv(table, out / name)
    write_text(out / "sensitivity.txt", f"{post.model}\n\n{findings}\n")
    names = [*tables, "sensitivity.txt"]
    if report:
        rules = {name: arguments[name] for name in ("group", "within", "threshold", "worst", "fdr")}
        ranking = bf.rank(post, **rules) if post.model.frailty else None
        names.insert(0, bf.report(post, out / "sensitivity.html", ranking=ranking, sensitivity=study).name)
    print(f"\n{findings}\n\n{printout.written(out, names, _SOMETIMES)}")

"""The command `sensitivity`."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cyclopts import Parameter

import bayesfrail as bf
from bayesfrail.cli.options import ModelOptions, SamplingOptions
from bayesfrail.cli.reading import ReadingOptions

_SOMETIMES = ("sensitivity_flags.csv", "sensitivity_groups.csv", "sensitivity_tipping_points.csv")


@Parameter(name="*", group="Study")
@dataclass(frozen=True, kw_only=True)
class StudyOptions:
    """What to try, and where.

    Parameters
    ----------
    scenarios
        A TOML file with a table of priors for each scenario. Left out, the usual alternatives.
    threshold
        A group is flagged for a hazard that is probably this many times the median group's, or that much less.
    worst
        How many groups count as the worst: a number, or a share below 1.
    fdr
        The most that the expected share of false flags may be.
    scheduler
        The address of a Dask scheduler, for the refits. Left out, they run on this machine.
    """

    scenarios: Path | None = None
    threshold: float = 1.5
    worst: float = 0.1
    fdr: float = 0.1
    scheduler: str | None = None


def sensitivity(
    file: Path,
    formula: str,
    /,
    *,
    out: Path = Path("bayesfrail-results"),
    study: StudyOptions | None = None,
    reading: ReadingOptions | None = None,
    model: ModelOptions | None = None,
    sampling: SamplingOptions | None = None,
) -> None:
    """Find out whether other priors would give other hazard ratios, or another list of groups.

    Parameters
    ----------
    file
        A file with a row per subject.
    formula
        In quotes, as "Surv(time, status) ~ age + (1 | herd)".
    out
        The folder for the results. A study that was interrupted goes on from there, given the same --seed.
    """
    described = (model or ModelOptions()).model(formula, (reading or ReadingOptions()).table(file))
    with _prepared(described, study or StudyOptions(), out) as arguments:
        print(described, end="\n\n", flush=True)
        _run(bf.sample(described, **vars(sampling or SamplingOptions())), arguments, out)


@contextmanager
def _prepared(model: "bf.Model", options: StudyOptions, out: Path) -> Iterator[dict[str, Any]]:
    """The verb's arguments. Whatever can be refused is refused here, before any sampling."""
    from bayesfrail.cli.prior_files import read_scenarios
    from bayesfrail.runtime.executors import connect
    from bayesfrail.store.atomic import writable_folder
    from bayesfrail.studies.sensitivity.scenarios import planned
    from bayesfrail.studies.sensitivity.verb import checked_rules

    rules = {"threshold": options.threshold, "worst": options.worst, "fdr": options.fdr, "level": 0.95}
    checked_rules(model, **rules)
    scenarios = None if options.scenarios is None else read_scenarios(options.scenarios)
    if scenarios is not None:
        planned(model, scenarios)
    writable_folder(out)
    with nullcontext() if options.scheduler is None else connect(options.scheduler) as executor:
        yield {"scenarios": scenarios, "executor": executor, "folder": out / "refits", **rules}


def _run(post: "bf.Posterior", arguments: dict[str, Any], out: Path) -> None:
    from bayesfrail.cli import printout
    from bayesfrail.store.atomic import write_text
    from bayesfrail.store.tables import write_csv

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
    print(f"\n{findings}\n\n{printout.written(out, [*tables, 'sensitivity.txt'], _SOMETIMES)}")

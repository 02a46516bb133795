"""The gate for estimators without a model: a formula's terms name the samples to describe or compare."""

from dataclasses import dataclass, replace

import numpy as np

from bayesfrail.data.cells import Cells
from bayesfrail.data.formula import Formula, Variable, parse
from bayesfrail.data.records import Grouping, Records, prepare, strata_of
from bayesfrail.runtime.errors import DataError, FormulaError
from bayesfrail.runtime.wording import printable, quoted, suggestion


@dataclass(frozen=True)
class Samples:
    """Checked rows, divided into groups."""

    formula: Formula
    #: Times, events, weights, strata, cluster, subject and notes. It has no covariates.
    records: Records
    #: Each combination of the terms' values that occurs. For `~ 1`, one unnamed group, "all".
    groups: Grouping
    #: The groups within each stratum, which get a curve each.
    curves: Grouping
    #: What every table of results must carry.
    caveats: tuple[str, ...]


def samples_of(
    formula: object,
    data: object,
    *,
    id: str | None = None,
    weights: str | None = None,
    missing: str = "raise",
) -> Samples:
    """Read a formula as R's `survfit` and `survdiff` do: any term is a grouping, a numeric one too."""
    parsed = parse(formula)
    if parsed.group is not None:
        raise FormulaError(
            f"A frailty needs a model. For errors that allow for {quoted(parsed.group)} write "
            f"+ cluster({printable(parsed.group)}), and to tell its groups apart + {printable(parsed.group)}."
        )
    if parsed.offsets:
        raise FormulaError("An offset needs a model. Remove offset() from the formula.")
    terms = tuple(variable.expression for variable in parsed.variables)
    strata = tuple(part for part in parsed.strata if not any(map(part.is_same, terms)))
    # As strata, the terms are checked as labels and spared what only a regression asks of them.
    plain = replace(parsed, variables=(), terms=(), strata=terms + strata)
    records = prepare(plain, data, id=id, weights=weights, missing=missing)
    cells, curves = records.cells, records.strata
    groups = strata_of(terms, cells) if parsed.strata else curves
    for variable in reversed(parsed.variables):
        if variable.reference is not None:
            groups, curves = (_reference_first(part, variable, cells) for part in (groups, curves))
    caveats = ("These data are simulated.",) * bool(getattr(data, "attrs", {}).get("simulated"))
    return Samples(parsed, replace(records, strata=strata_of(parsed.strata, cells)), groups, curves, caveats)


def _reference_first(groups: Grouping, variable: Variable, cells: Cells) -> Grouping:
    own, reference = strata_of((variable.expression,), cells), variable.reference
    matches = np.array([label == reference or str(label) == str(reference) for label in own.labels])
    if not matches.any():
        raise DataError(
            f"The reference {quoted(reference)} is not a level of {quoted(own.name)}. "
            + suggestion(reference, own.labels, "levels")
        )
    order = np.argsort(groups.total(matches[own.codes] * 1.0) == 0, kind="stable")
    return Grouping(groups.name, np.argsort(order)[groups.codes], groups.labels[order])

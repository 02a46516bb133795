"""Rows to predict for, coded as the fitted rows were."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfrail.data.cells import Cells
from bayesfrail.data.formula import Formula
from bayesfrail.data.records import Records, offsets_of, strata_of
from bayesfrail.runtime.arrays import Floats, Indices
from bayesfrail.runtime.errors import DataWarning, warn
from bayesfrail.runtime.wording import listed, quoted

#: The code of a group that the fit has not seen.
NEW = -1


@dataclass(frozen=True)
class NewRows:
    x: Floats
    offset: Floats
    stratum: Indices
    #: `NEW` where the group is absent, empty or unknown; 0 if the model has no groups.
    group: Indices


def columns_needed(formula: Formula) -> list[str]:
    parts = (*(variable.expression for variable in formula.variables), *formula.strata, *formula.offsets)
    return list(dict.fromkeys(name for part in parts for name in part.columns))


def new_rows(formula: Formula, fitted: Records, frame: pd.DataFrame) -> NewRows:
    """Refuses a missing covariate, and a level or stratum that was not fitted."""
    names = columns_needed(formula)
    cells = Cells.of(frame, names)
    for name in names:
        cells.refuse(
            cells.column(name).isna().to_numpy(), f"{quoted(name)} is missing", "Fill those cells in."
        )
    strata = strata_of(formula.strata, cells)
    stratum = fitted.strata.labels.get_indexer(strata.labels)[strata.codes]
    cells.refuse(
        stratum < 0,
        f"The stratum ({quoted(strata.name)}) is one that the model has not seen",
        f"Its strata are {listed(map(quoted, fitted.strata.labels), most=20)}.",
        strata.labels[strata.codes],
    )
    return NewRows(fitted.design.matrix(cells), offsets_of(formula, cells), stratum, _groups(fitted, frame))


def _groups(fitted: Records, frame: pd.DataFrame) -> Indices:
    if fitted.group is None:
        return np.zeros(len(frame), np.int64)
    name = fitted.group.name
    if name not in map(str, frame.columns):
        return np.full(len(frame), NEW)
    cells = Cells.of(frame, [name])
    labels = cells.column(name)
    codes = fitted.group.labels.get_indexer(pd.Index(labels.astype(object)))
    if (unknown := (codes == NEW) & labels.notna().to_numpy()).any():
        warn(
            f"{quoted(name)} is not a group of the fit, whose labels are like {quoted(fitted.group.labels[0])}, in "
            f"{cells.where(unknown, labels)}. Those rows are predicted as a new group; leave the cells empty to "
            "mean that.",
            DataWarning,
        )
    return codes

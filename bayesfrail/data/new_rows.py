"""Rows to predict for, coded as the fitted rows were."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayesfrail.data.cells import Cells
from bayesfrail.data.formula import Formula
from bayesfrail.data.groups import Grouping, joined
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
    #: `NEW` where the group is absent, empty or unknown; 0 if the model has no groups. With several levels,
    #: `NEW` if it is so at any of them, and otherwise 0.
    group: Indices
    #: Rows × levels: the group at each of several levels.
    levels: Indices

    @classmethod
    def fitted(cls, records: Records, rows: Indices) -> Self:
        """Some of the fitted records, in their own groups."""
        x = records.design.matrix(records.cells.take(rows)) if records.design.periods else records.x[rows]
        levels = np.array([level.groups.codes[rows] for level in records.levels], np.int64).reshape(
            -1, len(rows)
        )
        group = 0 * rows if records.group is None or records.levels else records.group.codes[rows]
        return cls(x, records.offset[rows], records.strata.codes[rows], group, levels.T)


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
    group = np.zeros(len(frame), np.int64)
    by_path = {level.path: level.groups for level in fitted.levels}
    codes = {path: _groups(groups, path, frame) for path, groups in by_path.items()}
    levels = np.array([codes[level.path] for level in fitted.levels], np.int64).reshape(-1, len(frame)).T
    if fitted.levels:
        group[(levels == NEW).any(axis=1)] = NEW
    elif fitted.group is not None:
        group = _groups(fitted.group, (fitted.group.name,), frame)
    return NewRows(fitted.design.matrix(cells), offsets_of(formula, cells), stratum, group, levels)


def _groups(groups: Grouping, path: tuple[str, ...], frame: pd.DataFrame) -> Indices:
    if not set(path) <= set(map(str, frame.columns)):
        return np.full(len(frame), NEW)
    cells, name = Cells.of(frame, path), path[-1]
    given, labels = cells.frame.notna().all(axis=1).to_numpy(), cells.column(name)
    if len(path) > 1:
        # An empty cell turns the whole numbers of its column into floats.
        labels = joined([pd.Index(cells.column(part).convert_dtypes()) for part in path]).to_series()
    codes = np.where(given, groups.labels.get_indexer(pd.Index(labels.astype(object))), NEW)
    if (unknown := (codes == NEW) & given).any():
        warn(
            f"{quoted(name)} is not a group of the fit, whose labels are like {quoted(groups.labels[0])}, in "
            f"{cells.where(unknown, labels)}. Those rows are predicted as a new group; leave the cells empty to "
            "mean that.",
            DataWarning,
        )
    return codes

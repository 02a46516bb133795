"""Divisions of the rows, and the levels at which groups differ."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesfrail.data.cells import Cells
from bayesfrail.data.covariates import Design
from bayesfrail.data.formula import Varying
from bayesfrail.runtime.arrays import Floats, Indices
from bayesfrail.runtime.errors import DataError, FormulaError
from bayesfrail.runtime.wording import quoted


@dataclass(frozen=True)
class Grouping:
    """A division of the rows: row `r` belongs to `labels[codes[r]]`."""

    name: str
    codes: Indices
    labels: pd.Index

    def __len__(self) -> int:
        return len(self.labels)

    def total(self, values: Floats) -> Floats:
        """The sum of a value over the rows of each label."""
        return np.bincount(self.codes, values, len(self)).astype(np.float64)


@dataclass(frozen=True)
class Level:
    """One of several normal effects: a record's log hazard gains its group's, times covariate `slope` if any."""

    #: Named after its column, or for a slope as in `treatment | herd`.
    groups: Grouping
    #: The columns that name a group: its own, after those it is nested in if its labels repeat in them.
    path: tuple[str, ...]
    #: A column of the covariates, which is taken as it is, not centred.
    slope: int | None
    #: Whether a slope is correlated with the frailty of the same groups.
    correlated: bool
    #: The column in which these groups are nested, and for each of them its group there.
    within: tuple[str, Indices] | None = None

    @property
    def name(self) -> str:
        return self.groups.name

    def multiplier(self, x: Floats) -> Floats:
        """What the effect is multiplied by in each row of covariates."""
        return np.ones(len(x)) if self.slope is None else x[:, self.slope]


def identified(name: str, cells: Cells) -> Grouping:
    return Grouping(name, *cells.identifiers(name))


def row_by_row(cells: Cells) -> Grouping:
    """Unnamed, with each row alone under its label."""
    return Grouping("", np.arange(len(cells)), pd.Index(cells.index.tolist(), tupleize_cols=False))


def levels_of(terms: tuple[Varying, ...], cells: Cells, design: Design) -> tuple[Level, ...]:
    """The frailties from the outermost in, as the formula names them; then the slopes."""
    levels = [_level(term, cells, design) for term in terms]
    frailties = [level.groups for level in levels if level.slope is None]
    for place, one in enumerate(frailties):
        for other in frailties[:place]:
            if len(one) == len(other) == len(np.unique(one.codes * len(other) + other.codes)):
                raise DataError(
                    f"{quoted(other.name)} and {quoted(one.name)} divide the rows in the same way, so their "
                    "variances cannot be told apart. Keep one of them."
                )
    outer = {level.path[-1]: level.groups for level in levels}
    for place, (term, level) in enumerate(zip(terms, levels, strict=True)):
        if len(term.path) > 1:
            parent = np.empty(len(level.groups), np.int64)
            parent[level.groups.codes] = outer[term.path[-2]].codes
            levels[place] = replace(level, within=(term.path[-2], parent))
    return tuple(levels)


def joined(labels: list[pd.Index]) -> pd.Index:
    """The labels of nested groups, as `north/3`."""
    return pd.Index(["/".join(map(str, parts)) for parts in zip(*labels, strict=True)])


def _level(term: Varying, cells: Cells, design: Design) -> Level:
    parts = [identified(name, cells) for name in term.path]
    distinct, codes = np.unique(np.column_stack([part.codes for part in parts]), axis=0, return_inverse=True)
    groups, path = parts[-1], term.path[-1:]
    if len(distinct) > len(groups):
        labels = joined([part.labels[own] for part, own in zip(parts, distinct.T, strict=True)])
        if labels.has_duplicates:
            raise DataError(
                f"Two groups of {quoted(groups.name)} would both be called {quoted(labels[labels.duplicated()][0])}. "
                "Remove the / from the labels."
            )
        groups, path = Grouping(groups.name, codes.ravel(), labels), term.path
    if term.slope is None:
        return Level(groups, path, None, False)
    columns = design.main_effect(term.slope)
    name = design.codings[term.slope].name
    if len(columns) != 1:
        raise FormulaError(
            f"{quoted(name)} has {len(columns)} coefficients, and a group's slope takes one. Use a number, or a "
            "factor of two levels."
        )
    return Level(
        Grouping(f"{name} | {groups.name}", groups.codes, groups.labels), path, columns[0], term.correlated
    )

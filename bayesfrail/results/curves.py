"""A survival curve estimated without a model."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail.results.table import as_table
from bayesfrail.results.tabled import Tabled
from bayesfrail.runtime.arrays import Floats

COLUMNS = ("group", "time", "at_risk", "events", "censored", "survival", "se", "lower", "upper")


@dataclass(frozen=True, repr=False, eq=False)
class Curve(Tabled):
    """A step function for each group: 1 at first, and `survival` from each `time` of `table` to the next.

    `table` has `group`, `time`, `at_risk`, `events`, `censored`, `survival`, `se`, `lower` and `upper`.
    """

    #: The confidence level of `lower` and `upper`.
    level: float
    #: What the formula calls the time, and the groups ("" for `~ 1`).
    _time: str
    _by: str

    def _groups(self) -> Iterator[tuple[Any, pd.DataFrame]]:
        """Each group's label and its rows of the table."""
        yield from pd.DataFrame(self.table).groupby("group", sort=False, observed=True)


def curve_table(
    labels: pd.Index,
    curves: Sequence[Mapping[str, Floats]],
    notes: Iterable[str] = (),
    caveats: Iterable[str] = (),
) -> pd.DataFrame:
    """One table from the columns of each group's curve. Those of `COLUMNS` come first."""
    names = [name for name in COLUMNS if name in curves[0]]
    names += [name for name in curves[0] if name not in names]
    columns = {name: np.concatenate([curve[name] for curve in curves]) for name in names}
    group = labels.repeat([len(curve[names[0]]) for curve in curves])
    return as_table(pd.DataFrame({"group": group, **columns}), notes, caveats)

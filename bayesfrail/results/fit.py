"""What the fits of both schools share: the layout and wording of their tables."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from bayesfrail.model.model import Model
from bayesfrail.results.table import as_table, as_text_html
from bayesfrail.runtime.arrays import Floats
from bayesfrail.runtime.wording import labelled, printable, wrapped


@dataclass(frozen=True, repr=False, eq=False)
class Fit(ABC):
    """A fitted model."""

    model: Model

    @abstractmethod
    def summary(self, level: float = 0.95) -> pd.DataFrame: ...

    @abstractmethod
    def heterogeneity(self, level: float = 0.95) -> pd.DataFrame: ...

    @property
    @abstractmethod
    def _verdict(self) -> tuple[bool, str]:
        """Whether the numbers can be relied on, and that in words."""

    @property
    def _caveats(self) -> tuple[str, ...]:
        """What every table made from this fit must carry."""
        sound, verdict = self._verdict
        return (*self.model._caveats, *([] if sound else [verdict]))

    def _summary(self, columns: dict[str, Floats], how: str) -> pd.DataFrame:
        design = self.model._records.design
        frame = pd.DataFrame(columns, pd.Index(design.names, name="term", dtype=str))
        notes = [f"ratio is the {self.model.baseline._ratio}{how}", design.describe()]
        return as_table(frame, notes, self._caveats)

    def _heterogeneity(self, variance: Floats | None, how: str) -> pd.DataFrame:
        """The table, from the variance's estimate and the two ends of its interval."""
        law, group = self.model._law, self.model._records.group
        measures, note = {}, "The model has no frailty."
        if law and group and variance is not None:
            measures = {(group.name, name): values for name, values in law.measures(variance).items()}
            note = (
                f"{law.title.capitalize()} frailty: variance is that of {law.variance_of}. "
                "median_hazard_ratio is the median ratio of the higher to the lower "
                f"{self.model.baseline._scale} of two groups ({printable(group.name)}), and can be compared "
                f"across laws. {how}"
            )
        index = pd.MultiIndex.from_tuples(list(measures), names=["group", "measure"])
        frame = pd.DataFrame(
            np.reshape(list(measures.values()), (-1, 3)), index, ["estimate", "lower", "upper"]
        )
        return as_table(frame, [note], self._caveats)

    def _parts(self) -> tuple[str, list[pd.DataFrame]]:
        tables = [table for table in (self.summary(), self.heterogeneity()) if len(table)]
        return labelled(self.model._facts()), [as_table(table, table.attrs["notes"][:1]) for table in tables]

    def __repr__(self) -> str:
        facts, tables = self._parts()
        with pd.option_context("display.precision", 3):
            return "\n\n".join([facts, *map(repr, tables), wrapped(self._verdict[1])])

    def _repr_html_(self) -> str:
        facts, tables = self._parts()
        body = "".join(table._repr_html_() for table in tables)  # type: ignore[operator]
        return as_text_html(f"<pre>{escape(facts)}</pre>{body}<p>{escape(self._verdict[1])}</p>")

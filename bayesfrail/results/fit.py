"""What the fits of both schools share: the layout and wording of their tables."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from bayesfrail.model.model import Model
from bayesfrail.results.table import as_table, as_text_html
from bayesfrail.runtime.arrays import Floats
from bayesfrail.runtime.wording import labelled, printable, readable, wrapped


@dataclass(frozen=True, repr=False, eq=False)
class Fit(ABC):
    """A fitted model."""

    model: Model

    @abstractmethod
    def summary(self, level: float = 0.95) -> pd.DataFrame: ...

    @abstractmethod
    def heterogeneity(self, level: float = 0.95) -> pd.DataFrame: ...

    def baseline_parameters(self, level: float = 0.95) -> pd.DataFrame:
        """The parameters of a parametric baseline: `estimate`, `se`, `lower` and `upper`. Empty for any other."""
        return as_table(pd.DataFrame(columns=["estimate", "se", "lower", "upper"]).rename_axis("parameter"))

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
            meaning = f"variance is that of {law.variance_of}"
            if law.parameter == "index":
                meaning = "it has no variance, and its index falls from 1 as groups differ more"
                # A falling measure has the ends of its interval the other way round.
                measures[group.name, "index"] = measures[group.name, "index"][[0, 2, 1]]
            note = (
                f"{law.title[0].upper()}{law.title[1:]} frailty: {meaning}. "
                "median_hazard_ratio is the median ratio of the higher to the lower "
                f"{self.model.baseline._scale} of two groups ({printable(group.name)}), and can be compared "
                f"across laws. {how}"
            )
        return self._measures(measures, note)

    def _measures(self, measures: dict[tuple[str, str], Floats], note: str) -> pd.DataFrame:
        """The table of heterogeneity, from each (group, measure)'s estimate and ends."""
        index = pd.MultiIndex.from_tuples(list(measures), names=["group", "measure"])
        frame = pd.DataFrame(
            np.reshape(list(measures.values()), (-1, 3)), index, ["estimate", "lower", "upper"]
        )
        return as_table(frame, [note], self._caveats)

    def _parts(self) -> tuple[str, list[pd.DataFrame]]:
        tables = [
            table
            for table in (self.summary(), self.baseline_parameters(), self.heterogeneity())
            if len(table)
        ]
        return labelled(self.model._facts()), [as_table(table, table.attrs["notes"][:1]) for table in tables]

    def __repr__(self) -> str:
        facts, tables = self._parts()
        with pd.option_context("display.float_format", readable):
            return "\n\n".join([facts, *map(repr, tables), wrapped(self._verdict[1])])

    def _repr_html_(self) -> str:
        facts, tables = self._parts()
        with pd.option_context("display.float_format", readable):
            body = "".join(table._repr_html_() for table in tables)  # type: ignore[operator]
        return as_text_html(f"<pre>{escape(facts)}</pre>{body}<p>{escape(self._verdict[1])}</p>")

"""Results that are a table."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Tabled:
    """A result that prints as its `table`, caveats and notes included."""

    table: pd.DataFrame

    def __repr__(self) -> str:
        with pd.option_context("display.precision", 4, "display.max_columns", None, "display.width", 120):
            return repr(self.table)

    def _repr_html_(self) -> str:
        return str(self.table._repr_html_())  # type: ignore[operator]

"""How commands read their data file."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from cyclopts import Parameter

if TYPE_CHECKING:
    import pandas as pd


@Parameter(name="*", group="Reading")
@dataclass(frozen=True, kw_only=True)
class ReadingOptions:
    """How to read the file."""

    def table(self, file: Path) -> "pd.DataFrame":
        """The file's rows, numbered by line so that messages point into it."""
        from bayesfrail.data.files import read_with_lines

        return read_with_lines(file)

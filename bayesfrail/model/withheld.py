"""A model whose records were left out when its fit was saved."""

from dataclasses import dataclass, field
from typing import Any, NoReturn

import pandas as pd

from bayesfrail.data.contrasts import Typical
from bayesfrail.data.covariates import Design
from bayesfrail.data.groups import Level
from bayesfrail.model.model import Model
from bayesfrail.model.outline import Outline
from bayesfrail.runtime.arrays import Floats
from bayesfrail.runtime.errors import DataError
from bayesfrail.runtime.wording import printable


class _Withheld:
    """Refuses, with the reason, whatever only the records could tell."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("__", "_repr_", "_ipython_")):
            raise AttributeError(name)
        withheld()


def withheld() -> NoReturn:
    raise DataError(
        "This needs the subjects' own records, and the fit was saved without them (data=False). Use a file "
        "that was saved with its data."
    )


@dataclass(frozen=True)
class Labels(_Withheld):
    """A `Grouping` without its rows."""

    name: str
    labels: pd.Index

    def __len__(self) -> int:
        return len(self.labels)


@dataclass(frozen=True)
class Summaries(_Withheld):
    """`Records` without their rows."""

    design: Design
    means: Floats
    scales: Floats
    strata: Labels
    group: Labels | None
    cluster: Labels | None
    description: str
    levels: tuple[Level, ...] = ()
    #: Empty in a file of the first format.
    typical: Typical = field(default_factory=dict)

    def describe(self) -> str:
        return printable(self.description)

    def __len__(self) -> int:
        withheld()


class ModelWithoutData(Model):
    """Made only by `bayesfrail.load`, which fills in every other attribute."""

    #: By the name of the level; under None without a frailty.
    _outlines: dict[str | None, Outline]
    _columns_that_change: tuple[str, ...]

    @property
    def _changing(self) -> tuple[str, ...]:
        return self._columns_that_change

    @property
    def _outline(self) -> Outline:
        group = self._records.group
        return self._outlines[None if group is None else group.name]

    @property
    def data(self) -> NoReturn:
        withheld()

    @property
    def _patterns(self) -> NoReturn:
        withheld()

    @property
    def _arranged(self) -> NoReturn:
        withheld()

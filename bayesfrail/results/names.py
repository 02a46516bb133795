"""What a model's variables and dimensions are called, in its graph and in its draws."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayesfrail.model.baselines import Piecewise
from bayesfrail.model.model import Model

BASELINE = "log_baseline_hazard"
#: The dimension of the baseline's standardised variable.
COMPONENT = "baseline_component"
#: Names that ArviZ or this package has given to something else.
_TAKEN = (
    *("chain", "draw", "sample", "term", "piece", "stratum", "coef", "outcome", "log_likelihood", BASELINE),
    *(
        "coef_prior",
        "coef_standardised",
        "baseline_prior",
        "baseline_standardised",
        "baseline_step",
        COMPONENT,
    ),
)


@dataclass(frozen=True)
class GroupNames:
    """For a grouping column `herd`: the dimension `herd`, and `herd_variance`, `herd_frailty` and so on."""

    dim: str

    @classmethod
    def of(cls, model: Model) -> Self:
        _, group = model._shared()
        # Neither xarray nor PyMC allows these signs in a name.
        name = group.name.replace("/", "_").replace("::", "_")
        return cls(f"{name}_" if name in _TAKEN else name)

    @property
    def sd(self) -> str:
        return f"{self.dim}_sd"

    @property
    def variance(self) -> str:
        return f"{self.dim}_variance"

    @property
    def frailty(self) -> str:
        return f"{self.dim}_frailty"

    @property
    def cumulative_hazard(self) -> str:
        """A: the events that a group would be expected to have with a frailty of 1."""
        return f"{self.dim}_cumulative_hazard"


def as_coordinate(labels: pd.Index) -> np.ndarray:
    """Labels as xarray takes them, each keeping its own type."""
    return labels.to_numpy(object) if labels.dtype == object else np.array(labels.tolist())


def coordinates(model: Model) -> dict[str, pd.Index]:
    """The labels along each dimension that the model has."""
    records = model._records
    labels = {"term": pd.Index(records.design.names)}
    if records.group is not None:
        labels[GroupNames.of(model).dim] = records.group.labels
    if isinstance(model.baseline, Piecewise):
        labels["piece"] = pd.Index(model.baseline._labels())
        if records.strata.name:
            labels["stratum"] = records.strata.labels
    return {dim: index for dim, index in labels.items() if len(index)}

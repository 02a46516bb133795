"""The options that several commands share."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from cyclopts import Parameter

import bayesfrail as bf
from bayesfrail.runtime.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd


@Parameter(name="*", group="Model")
@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """How to make the model.

    Parameters
    ----------
    frailty
        gamma or lognormal. Left out, (1 | g) is log-normal and frailty(g) is gamma.
    baseline
        piecewise, or cox for the partial likelihood.
    cuts
        The piecewise baseline's inner cut points, as 15,30,100. Left out, quantiles of the event times.
    ties
        The partial likelihood's rule for ties: efron (if left out), breslow, exact_discrete or
        exact_marginal.
    desirable
        The event is a good one, so the worst group has the lowest hazard.
    id
        The column that ties a subject's rows together.
    weights
        A column of case weights.
    missing
        Refuse incomplete rows, or drop them and say how many.
    """

    frailty: str | None = None
    baseline: str = "piecewise"
    cuts: str | None = None
    ties: str | None = None
    desirable: bool = False
    id: str | None = None
    weights: str | None = None
    missing: Literal["raise", "drop"] = "raise"

    def model(self, formula: str, data: "pd.DataFrame") -> "bf.Model":
        return bf.Model(
            formula,
            data,
            baseline=self._baseline(),
            frailty=self.frailty,
            id=self.id,
            weights=self.weights,
            desirable=self.desirable,
            missing=self.missing,
        )

    def _baseline(self) -> Any:
        for option, value, needed in (("cuts", self.cuts, "piecewise"), ("ties", self.ties, "cox")):
            if value is not None and self.baseline != needed:
                raise ModelError(f"--{option} goes with --baseline {needed}.")
        if self.ties is not None:
            return bf.baselines.Cox(self.ties)
        return self.baseline if self.cuts is None else bf.baselines.Piecewise(numbers("--cuts", self.cuts))


@Parameter(name="*", group="Sampling")
@dataclass(frozen=True, kw_only=True)
class SamplingOptions:
    """How to sample.

    Parameters
    ----------
    seed
        The same seed gives the same results. Left out, one is chosen and printed.
    draws
        Per chain. Left out, 1,000, and more if the convergence checks ask for it.
    chains
        At least two are needed to check convergence.
    cores
        How many chains run at once. It never changes the results.
    target_accept
        Closer to 1 means smaller steps. Left out, it is raised if there are divergences.
    """

    seed: int | None = None
    draws: int | None = None
    chains: int = 4
    cores: int | None = None
    target_accept: float | None = None


def numbers(option: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",") if part.strip()]
    except ValueError:
        raise ModelError(f"{option} takes numbers with commas between them, as 15,30,100.") from None

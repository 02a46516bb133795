"""An estimate as plain values, and back."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from bayesfrail.likelihood.accelerated import DISTRIBUTIONS
from bayesfrail.model.baselines import Baseline, InPieces
from bayesfrail.model.model import Model
from bayesfrail.model.parametric import Accelerated
from bayesfrail.results.estimate import Estimate
from bayesfrail.runtime.wording import printable
from bayesfrail.store.models import expect

_PUBLIC = ("loglik", "converged", "variance")
#: The file's names are these, without the underscore that the attributes have.
_PRIVATE = (
    *("coef", "vcov", "model_vcov", "known_vcov", "log_frailty", "log_frailty_se", "exposure", "settings"),
    *("plain_loglik", "log_hazard", "hazard_cross", "hazard_vcov", "variance_se", "frailty_df"),
    *("not_estimable", "unidentified", "faults", "approximation"),
)
_LEVEL = 0.95


def flattened(estimate: Estimate) -> dict[str, Any]:
    return {
        **{name: getattr(estimate, name) for name in _PUBLIC},
        **{name: getattr(estimate, f"_{name}") for name in _PRIVATE},
        "interval": estimate._interval and estimate._interval(_LEVEL),
    }


def rebuilt(model: Model, values: dict[str, Any]) -> Estimate:
    terms, groups = len(model._records.design.names), len(model._outline.events)
    expect((terms,), values["coef"])
    expect((terms, terms), values["vcov"], values["model_vcov"], values["known_vcov"])
    expect((groups,), values["log_frailty"], values["log_frailty_se"], values["exposure"])
    if width := _width(model.baseline):
        expect((len(model._records.strata), width), values["log_hazard"])
    elif values["log_hazard"] is not None:
        raise ValueError("it has hazards that its baseline does not")
    values |= {
        "faults": tuple(map(printable, values["faults"])),
        "approximation": printable(values["approximation"]),
    }
    return Estimate(
        model,
        **{name: values[name] for name in _PUBLIC},
        **{f"_{name}": values[name] for name in _PRIVATE},
        _interval=values["interval"] and _SavedInterval(model, values["settings"], values["interval"]),
    )


def _width(baseline: Baseline) -> int:
    """How many parameters it has in each stratum."""
    if isinstance(baseline, Accelerated):
        return len(DISTRIBUTIONS[baseline.distribution].parameters)
    return len(baseline._labels() if isinstance(baseline, InPieces) else baseline._parameters)


@dataclass(frozen=True)
class _SavedInterval:
    """The variance's interval as it was saved. At another level it needs the profile, so fits again."""

    model: Model
    settings: dict[str, Any]
    saved: tuple[float, float]

    def __call__(self, level: float) -> tuple[float, float]:
        return (
            self.saved if level == _LEVEL or self._refit._interval is None else self._refit._interval(level)
        )

    @cached_property
    def _refit(self) -> Estimate:
        from bayesfrail.classical.mle import mle

        return mle(self.model, **self.settings)

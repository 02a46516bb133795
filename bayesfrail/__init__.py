"""Frailty models for time-to-event data that come in groups.

::

    import bayesfrail as bf

    model = bf.Model("Surv(day, diarrhoea) ~ calving + (1 | herd)", bf.datasets.calves(), frailty="gamma")
    post = bf.sample(model, seed=1)
    post.summary(); post.heterogeneity(); bf.rank(post).table

The names in `__all__` are the public interface. Each is imported on first use, since PyMC takes seconds.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from bayesfrail import baselines, classical, datasets, plots, priors, simulate
    from bayesfrail.analysis.checks import check
    from bayesfrail.analysis.comparison import compare
    from bayesfrail.analysis.contrast import contrast
    from bayesfrail.analysis.prediction import predict
    from bayesfrail.analysis.prior_predictive import prior_predictive
    from bayesfrail.analysis.ranking import Ranking, rank
    from bayesfrail.analysis.residuals import residuals
    from bayesfrail.bayes.graph import build
    from bayesfrail.bayes.sampling import sample
    from bayesfrail.classical.mle import mle
    from bayesfrail.data.files import read
    from bayesfrail.data.follow_up import follow_up
    from bayesfrail.display.report import report
    from bayesfrail.model.model import Model
    from bayesfrail.model.priors import Priors
    from bayesfrail.results.estimate import Estimate
    from bayesfrail.results.posterior import Posterior
    from bayesfrail.runtime.errors import (
        BayesfrailError,
        BayesfrailWarning,
        ConvergenceWarning,
        DataError,
        DataWarning,
        FormulaError,
        ModelError,
    )
    from bayesfrail.store.fits import load, save
    from bayesfrail.studies.approaches import compare_approaches
    from bayesfrail.studies.loo import loo
    from bayesfrail.studies.selection import select
    from bayesfrail.studies.sensitivity import sensitivity

__version__ = "0.1.0"
__all__ = [
    "BayesfrailError",
    "BayesfrailWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Estimate",
    "FormulaError",
    "Model",
    "ModelError",
    "Posterior",
    "Priors",
    "Ranking",
    "baselines",
    "build",
    "check",
    "classical",
    "compare",
    "compare_approaches",
    "contrast",
    "datasets",
    "follow_up",
    "load",
    "loo",
    "mle",
    "plots",
    "predict",
    "prior_predictive",
    "priors",
    "rank",
    "read",
    "report",
    "residuals",
    "sample",
    "save",
    "select",
    "sensitivity",
    "simulate",
]

#: The module of each public name that is not itself a module.
_HOMES = {
    "Estimate": "results.estimate",
    "Model": "model.model",
    "Posterior": "results.posterior",
    "Priors": "model.priors",
    "Ranking": "analysis.ranking",
    "build": "bayes.graph",
    "check": "analysis.checks",
    "compare": "analysis.comparison",
    "compare_approaches": "studies.approaches",
    "contrast": "analysis.contrast",
    "follow_up": "data.follow_up",
    "load": "store.fits",
    "loo": "studies.loo",
    "mle": "classical.mle",
    "predict": "analysis.prediction",
    "prior_predictive": "analysis.prior_predictive",
    "rank": "analysis.ranking",
    "read": "data.files",
    "report": "display.report",
    "residuals": "analysis.residuals",
    "sample": "bayes.sampling",
    "save": "store.fits",
    "select": "studies.selection",
    "sensitivity": "studies.sensitivity",
    **{name: "runtime.errors" for name in __all__ if name.endswith(("Error", "Warning"))},
}

if not _TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'bayesfrail' has no attribute {name!r}")
        if name in _HOMES:
            globals()[name] = getattr(_import_module(f"bayesfrail.{_HOMES[name]}"), name)
            return globals()[name]
        return _import_module(f"bayesfrail.{name}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

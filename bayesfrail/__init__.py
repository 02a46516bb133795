"""Frailty models for time-to-event data that come in groups.

    import bayesfrail as bf

    model = bf.Model("Surv(day, diarrhoea) ~ calving + (1 | herd)", bf.datasets.calves(), frailty="gamma")
    post = bf.sample(model, seed=1)
    post.summary(); post.heterogeneity(); bf.rank(post).table

The names in `__all__` are the public interface. Each is imported on first use, since PyMC takes seconds.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from bayesfrail import baselines, datasets, priors
    from bayesfrail.analysis.ranking import Ranking, rank
    from bayesfrail.bayes.graph import build
    from bayesfrail.bayes.sampling import sample
    from bayesfrail.data.files import read
    from bayesfrail.data.follow_up import follow_up
    from bayesfrail.model.model import Model
    from bayesfrail.model.priors import Priors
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

__version__ = "0.1.0"
__all__ = [
    "BayesfrailError",
    "BayesfrailWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "Model",
    "ModelError",
    "Posterior",
    "Priors",
    "Ranking",
    "baselines",
    "build",
    "datasets",
    "follow_up",
    "priors",
    "rank",
    "read",
    "sample",
]

#: The module of each public name that is not itself a module.
_HOMES = {
    "Model": "model.model",
    "Posterior": "results.posterior",
    "Priors": "model.priors",
    "Ranking": "analysis.ranking",
    "build": "bayes.graph",
    "follow_up": "data.follow_up",
    "rank": "analysis.ranking",
    "read": "data.files",
    "sample": "bayes.sampling",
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

"""Frequentist estimators, tests and curves. Nothing here loads PyMC.

The names in `__all__` are the public interface. Each is imported on first use.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from bayesfrail.classical.baseline import baseline_hazard
    from bayesfrail.classical.bootstrap import bootstrap
    from bayesfrail.classical.concordance import concordance
    from bayesfrail.classical.distances import pp_test, qq_test
    from bayesfrail.classical.exact_bootstrap import exact_bootstrap
    from bayesfrail.classical.fixed_effects import fixed_effects_test
    from bayesfrail.classical.fixed_time import fixed_time_test
    from bayesfrail.classical.frailty_tests import frailty_test
    from bayesfrail.classical.grouped_test import grouped_test
    from bayesfrail.classical.incidence import aalen_johansen
    from bayesfrail.classical.interval_logrank import interval_logrank
    from bayesfrail.classical.life_table import life_table
    from bayesfrail.classical.logrank import logrank, renyi_test
    from bayesfrail.classical.product_limit import kaplan_meier, nelson_aalen
    from bayesfrail.classical.proportionality import proportionality_test
    from bayesfrail.classical.supremum import supremum_tests
    from bayesfrail.classical.term_tests import term_tests
    from bayesfrail.classical.turnbull import turnbull

__all__ = [
    "aalen_johansen",
    "baseline_hazard",
    "bootstrap",
    "concordance",
    "exact_bootstrap",
    "fixed_effects_test",
    "fixed_time_test",
    "frailty_test",
    "grouped_test",
    "interval_logrank",
    "kaplan_meier",
    "life_table",
    "logrank",
    "nelson_aalen",
    "pp_test",
    "proportionality_test",
    "qq_test",
    "renyi_test",
    "supremum_tests",
    "term_tests",
    "turnbull",
]

#: The module of each public name.
_HOMES = {
    "aalen_johansen": "incidence",
    "baseline_hazard": "baseline",
    "bootstrap": "bootstrap",
    "concordance": "concordance",
    "exact_bootstrap": "exact_bootstrap",
    "fixed_effects_test": "fixed_effects",
    "fixed_time_test": "fixed_time",
    "frailty_test": "frailty_tests",
    "grouped_test": "grouped_test",
    "interval_logrank": "interval_logrank",
    "kaplan_meier": "product_limit",
    "life_table": "life_table",
    "logrank": "logrank",
    "nelson_aalen": "product_limit",
    "pp_test": "distances",
    "proportionality_test": "proportionality",
    "qq_test": "distances",
    "renyi_test": "logrank",
    "supremum_tests": "supremum",
    "term_tests": "term_tests",
    "turnbull": "turnbull",
}

if not _TYPE_CHECKING:
    import sys as _sys
    from types import ModuleType as _ModuleType

    class _Registry(_ModuleType):
        def __setattr__(self, name: str, value: object) -> None:
            # Importing a module binds it here, which would hide a function that has its name.
            if not (name in _HOMES and isinstance(value, _ModuleType)):
                super().__setattr__(name, value)

    _sys.modules[__name__].__class__ = _Registry

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'bayesfrail.classical' has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]


def __dir__() -> list[str]:
    return [*__all__]

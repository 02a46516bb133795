"""Frequentist estimators, tests and curves. Nothing here loads PyMC.

The names in `__all__` are the public interface. Each is imported on first use.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from bayesfrail.classical.baseline import baseline_hazard
    from bayesfrail.classical.bootstrap import bootstrap
    from bayesfrail.classical.concordance import concordance
    from bayesfrail.classical.exact_bootstrap import exact_bootstrap
    from bayesfrail.classical.fixed_effects import fixed_effects_test
    from bayesfrail.classical.frailty_tests import frailty_test
    from bayesfrail.classical.incidence import aalen_johansen
    from bayesfrail.classical.life_table import life_table
    from bayesfrail.classical.product_limit import kaplan_meier, nelson_aalen
    from bayesfrail.classical.proportionality import proportionality_test
    from bayesfrail.classical.supremum import supremum_tests
    from bayesfrail.classical.term_tests import term_tests

__all__ = [
    "aalen_johansen",
    "baseline_hazard",
    "bootstrap",
    "concordance",
    "exact_bootstrap",
    "fixed_effects_test",
    "frailty_test",
    "kaplan_meier",
    "life_table",
    "nelson_aalen",
    "proportionality_test",
    "supremum_tests",
    "term_tests",
]

#: The module of each public name.
_HOMES = {
    "aalen_johansen": "incidence",
    "baseline_hazard": "baseline",
    "bootstrap": "bootstrap",
    "concordance": "concordance",
    "exact_bootstrap": "exact_bootstrap",
    "fixed_effects_test": "fixed_effects",
    "frailty_test": "frailty_tests",
    "kaplan_meier": "product_limit",
    "life_table": "life_table",
    "nelson_aalen": "product_limit",
    "proportionality_test": "proportionality",
    "supremum_tests": "supremum",
    "term_tests": "term_tests",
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

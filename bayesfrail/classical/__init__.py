"""Frequentist estimators, tests and curves. Nothing here loads PyMC.

The names in `__all__` are the public interface. Each is imported on first use.
"""

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

"""Frailty models for time-to-event data that come in groups.

::

    import bayesfrail as bf

    model = bf.Model("Surv(day, diarrhoea) ~ calving + (1 | herd)", bf.datasets.calves(), frailty="gamma")
    post = bf.sample(model, seed=1)
    post.summary(); post.heterogeneity(); bf.rank(post).table

The names in `__all__` are the public interface. Each is imported on first use, since PyMC takes seconds.
"""

import lazy_loader as _lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

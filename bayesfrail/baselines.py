"""Forms of the baseline hazard, to be given to `bayesfrail.Model`."""

from bayesfrail.model.baselines import Cox, Piecewise

__all__ = ["Cox", "Piecewise"]

"""How estimators do on simulated data."""

from bayesfrail.studies.simulation.verb import study

__all__ = ["study"]

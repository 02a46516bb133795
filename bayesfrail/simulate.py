"""Data from a known model, and studies of how estimators do on them."""

from bayesfrail.simulation.design import Covariate, Design
from bayesfrail.simulation.generate import generate
from bayesfrail.studies.simulation import study

__all__ = ["Covariate", "Design", "generate", "study"]

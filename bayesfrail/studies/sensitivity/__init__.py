"""Sensitivity studies: scenarios, answered by reweighting or a refit, then set against the fit."""

from bayesfrail.studies.sensitivity.verb import sensitivity

__all__ = ["sensitivity"]

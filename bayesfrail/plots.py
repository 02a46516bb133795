"""Figures. Each takes `ax=None`, draws on those axes or on a new figure, and returns the axes."""

from bayesfrail.display.criticism import check
from bayesfrail.display.curves import survival
from bayesfrail.display.forest import forest
from bayesfrail.display.groups import caterpillar, funnel, ranks
from bayesfrail.display.hazard_ratio import hazard_ratio
from bayesfrail.display.hazards import andersen, arjas, log_log
from bayesfrail.display.over_time import baseline_hazard
from bayesfrail.display.paired_curves import pp, qq
from bayesfrail.display.prior_posterior import prior_posterior
from bayesfrail.display.prior_predictive import prior_predictive
from bayesfrail.display.residuals import cumulative_residuals, residuals, schoenfeld
from bayesfrail.display.sensitivity import sensitivity_estimates, sensitivity_flags, sensitivity_shifts

__all__ = [
    "andersen",
    "arjas",
    "baseline_hazard",
    "caterpillar",
    "check",
    "cumulative_residuals",
    "forest",
    "funnel",
    "hazard_ratio",
    "log_log",
    "pp",
    "prior_posterior",
    "prior_predictive",
    "qq",
    "ranks",
    "residuals",
    "schoenfeld",
    "sensitivity_estimates",
    "sensitivity_flags",
    "sensitivity_shifts",
    "survival",
]

"""Figures. Each takes `ax=None`, draws on those axes or on a new figure, and returns the axes."""

from bayesfrail.display.forest import forest
from bayesfrail.display.hazards import andersen, arjas, log_log
from bayesfrail.display.residuals import cumulative_residuals, residuals, schoenfeld

__all__ = ["andersen", "arjas", "cumulative_residuals", "forest", "log_log", "residuals", "schoenfeld"]

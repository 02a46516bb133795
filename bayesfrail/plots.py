"""Figures. Each takes `ax=None`, draws on those axes or on a new figure, and returns the axes."""

from bayesfrail.display.forest import forest

__all__ = ["forest"]

"""A model as a PyMC graph, and sampling from it."""

# First, because it inspects the stack as it loads: half a second more from deep inside nutpie's imports.
import arviz_base  # noqa: F401

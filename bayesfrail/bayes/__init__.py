"""A model as a PyMC graph, and sampling from it."""

"""A model as a PyMC graph, and sampling from it."""

from bayesfrail.bayes.home import make_room

make_room()

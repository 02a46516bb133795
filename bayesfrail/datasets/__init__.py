"""Example data: four published studies and a simulated cohort of calves.

Each function returns a new pandas DataFrame. Its `attrs["source"]` gives the credit, and
`attrs["simulated"]` says whether the rows are simulated.
"""

from bayesfrail.datasets._calves import calves
from bayesfrail.datasets._published import dialysis, freireich, kidney, rats

__all__ = ["calves", "dialysis", "freireich", "kidney", "rats"]

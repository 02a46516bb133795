"""How much groups differ when there are several levels."""

import numpy as np

from bayesfrail.model.model import Model
from bayesfrail.runtime.arrays import Floats

MEANING = (
    "Log-normal frailties: variance is that of a level's log frailty, or of a slope; share is a level's part of the "
    "frailties' total variance. median_hazard_ratio is the median ratio of the higher to the lower hazard of two "
    "groups that are alike at the other levels; for a slope, of their two hazard ratios."
)


def measures(
    model: Model, variances: dict[str, Floats], correlations: dict[str, Floats]
) -> dict[tuple[str, str], Floats]:
    """By (level, measure), from values of each level's variance and of the slopes' correlations."""
    law, levels, found = model._shared()[0], model._records.levels, {}
    frailties = [level.name for level in levels if level.slope is None]
    whole = np.sum([variances[name] for name in frailties], axis=0)
    for level in levels:
        variance = found[level.name, "variance"] = variances[level.name]
        if level.slope is None and len(frailties) > 1:
            with np.errstate(invalid="ignore"):
                found[level.name, "share"] = variance / whole
        found[level.name, "median_hazard_ratio"] = law.kernels.median_hazard_ratio(variance)
        if level.name in correlations:
            found[level.name, "correlation"] = correlations[level.name]
    return found

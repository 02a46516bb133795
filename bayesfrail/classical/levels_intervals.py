"""Profile-likelihood intervals for the variances of several levels."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize, special

from bayesfrail.classical.laplace import Laplace
from bayesfrail.classical.profile import LARGEST, Stuck
from bayesfrail.runtime.arrays import Flags, Floats
from bayesfrail.runtime.errors import ConvergenceWarning, warn
from bayesfrail.runtime.wording import quoted


@dataclass
class Profiles:
    """Called with a level, it gives the interval of each estimated variance, with the others at their best."""

    laplace: Laplace
    spread: Floats
    free: Flags
    #: Of the spread, from the curvature.
    errors: Floats
    _found: dict[float, dict[str, tuple[float, float]]] = field(default_factory=dict)

    def __call__(self, level: float) -> dict[str, tuple[float, float]]:
        if level not in self._found:
            z, laplace = float(special.ndtri((1 + level) / 2)), self.laplace
            self._found[level] = {
                own.name: ((self._end(k, -z) * unit) ** 2, (self._end(k, z) * unit) ** 2)
                for k, (own, unit) in enumerate(zip(laplace.levels, laplace.units.tolist(), strict=True))
                if self.free[k]
            }
        return self._found[level]

    def _end(self, k: int, z: float) -> float:
        """The sd at which the root of the deviance, which is nearly a straight line in it, reaches z."""
        top, best = self.laplace.mode(self.spread).loglik, float(self.spread[k])
        visited = {best: self.spread}

        def beyond(sd: float) -> float:
            if sd not in visited:
                visited[sd] = self._at(k, sd, visited[min(visited, key=lambda other: abs(other - sd))])
            return math.sqrt(2 * max(top - self.laplace.mode(visited[sd]).loglik, 0)) - abs(z)

        inside, stride = best, z * float(np.clip(self.errors[k], 0.01, 0.3))
        try:
            while beyond(outside := max(inside + stride, 0)) < 0:
                if not 0 < outside**2 < LARGEST:
                    return outside and math.inf
                inside, stride = (
                    outside,
                    (outside - best) * min(2, abs(z) / (beyond(outside) + abs(z) + 1e-9) - 0.9),
                )
            return float(optimize.brentq(beyond, inside, outside, xtol=1e-6, rtol=1e-4))
        except (Stuck, np.linalg.LinAlgError):
            warn(
                f"An end of the interval for {quoted(self.laplace.levels[k].name)} is left empty: a fit on the way "
                "to it did not converge. The data may say very little of that variance.",
                ConvergenceWarning,
            )
            return math.nan

    def _at(self, k: int, sd: float, near: Floats) -> Floats:
        free, (sds, angles) = (
            self.free & (np.arange(len(near)) != k),
            np.split(near, [len(self.laplace.levels)]),
        )
        # At an sd of 0, or a correlation of 1, there is no slope to follow away from it.
        start = np.r_[np.where(np.abs(sds) < 0.02, 0.02, sds), angles - 0.1 * (np.abs(np.cos(angles)) < 0.05)]
        start = np.where(free, start, near)
        start[k] = sd
        return self.laplace.best(start, free, last_step=3e-3)

"""The frailty laws. A herd meets its law only through its events D and its cumulative hazard A."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import optimize

from bayesfrail.likelihood import gamma, lognormal
from bayesfrail.runtime.arrays import Floats
from bayesfrail.runtime.blocks import blocks
from bayesfrail.runtime.threads import each


class Kernels(Protocol):
    """What a law's module holds. The kernels take the variance or sd as an array of one element."""

    def marginal(
        self, exposure: Floats, variance: Floats, events: Floats
    ) -> tuple[Floats, Floats, Floats]: ...

    def standardised(
        self, z: Floats, exposure: Floats, sd: Floats, events: Floats
    ) -> tuple[Floats, Floats, Floats]: ...

    def draw(
        self, rng: np.random.Generator, events: Floats, exposure: Floats, variance: Floats
    ) -> Floats: ...

    def log_median(self, variance: Floats) -> Floats: ...

    def median_hazard_ratio(self, variance: Floats) -> Floats: ...

    def kendall_tau(self, variance: Floats) -> Floats: ...


class Law(NamedTuple):
    title: str
    #: What the variance is the variance of.
    variance_of: str
    kernels: Kernels

    def measures(self, variance: Floats) -> dict[str, Floats]:
        """Ways of saying how much herds differ, each rising with the variance."""
        return {
            "variance": variance,
            "median_hazard_ratio": self.kernels.median_hazard_ratio(variance),
            "kendall_tau": self.kernels.kendall_tau(variance),
        }

    def draws(self, rng: np.random.Generator, events: Floats, exposure: Floats, variance: Floats) -> Floats:
        """Frailties given the data, draws × herds, for draws × herds of A and a variance for each draw."""
        frailty, parts = np.empty(exposure.shape), blocks(len(variance), 4 * len(events))

        def fill(part: tuple[slice, np.random.Generator]) -> None:
            block, own = part
            frailty[block] = self.kernels.draw(own, events, exposure[block], variance[block, None])

        each(fill, list(zip(parts, rng.spawn(len(parts)), strict=True)))
        return frailty

    def laplace(self, exposure: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """log E[exp(-wA)], and the mean frailty of those who survive A. Draws are along the first axis."""
        flat = np.ascontiguousarray(exposure).reshape(len(variance), -1)
        value, slope, none = np.empty_like(flat), np.empty_like(flat), np.zeros(flat.shape[1])
        for i, theta in enumerate(variance):
            value[i], slope[i], _ = self.kernels.marginal(flat[i], np.array([theta]), none)
        return value.reshape(exposure.shape), -slope.reshape(exposure.shape)

    def sd_at(self, median_hazard_ratio: float) -> float:
        """The square root of the variance that gives this median hazard ratio."""

        def gap(sd: float) -> float:
            return (
                min(float(self.kernels.median_hazard_ratio(np.array(sd * sd))) / median_hazard_ratio, 2) - 1
            )

        return float(optimize.brentq(gap, 0, 1000, xtol=1e-15))


LAWS = {
    "gamma": Law("gamma", "the frailty (mean 1)", gamma),
    "lognormal": Law("log-normal", "the log frailty (median frailty 1)", lognormal),
}

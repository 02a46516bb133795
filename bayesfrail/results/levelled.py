"""The result of maximising a likelihood with several levels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayesfrail.results.estimate import Estimate
from bayesfrail.results.levels import MEANING, measures
from bayesfrail.runtime.arguments import interval_ends
from bayesfrail.runtime.arrays import Floats
from bayesfrail.runtime.wording import listed, printable


class LevelFit(NamedTuple):
    """One level's part of a fit. For a slope, `log_frailty` is each group's departure from the coefficient."""

    variance: float
    #: NaN unless the variance is estimated, and above zero.
    variance_se: float
    log_frailty: Floats
    log_frailty_se: Floats
    #: Each group's A, with the other levels' effects at their modes.
    exposure: Floats


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LevelledEstimate(Estimate):
    """The frequentist fit of a model with nested or crossed frailties, or slopes.

    `variance` is that of the innermost group of the first group term. `heterogeneity()` has all.
    """

    _levels: dict[str, LevelFit]
    #: By the name of the slope. NaN if either variance is 0.
    _correlations: dict[str, float]
    #: The ends of each estimated variance's interval at a level. It refits, so it is called only on demand.
    _intervals: Callable[[float], dict[str, tuple[float, float]]] | None = None

    def heterogeneity(self, level: float = 0.95) -> pd.DataFrame:
        """How much the groups differ at each level, with profile-likelihood intervals for estimated variances."""
        interval_ends(level)
        ends, unknown = self._intervals(level) if self._intervals else {}, (np.nan, np.nan)
        variances = {name: np.r_[own.variance, ends.get(name, unknown)] for name, own in self._levels.items()}
        with np.errstate(over="ignore"):
            found = measures(
                self.model, variances, {k: np.r_[own, unknown] for k, own in self._correlations.items()}
            )
        found |= {key: np.r_[values[0], unknown] for key, values in found.items() if key[1] == "share"}
        how = [
            MEANING,
            f"The {100 * level:g}% intervals profile the likelihood; sample gives those of shares and correlations."
            * bool(ends),
            f"Fixed, so without an interval: {listed(map(printable, self._fixed))}." * bool(self._fixed),
        ]
        return self._measures(found, " ".join(filter(None, how)))

    def _about(self, group: str | None) -> Self:
        if group is None:
            return self
        model, own = self.model._about(group), self._levels[group]
        return replace(
            self,
            model=model,
            variance=own.variance,
            _variance_se=own.variance_se,
            _log_frailty=own.log_frailty,
            _log_frailty_se=own.log_frailty_se,
            _exposure=own.exposure,
        )

    @property
    def _fixed(self) -> list[str]:
        given = self._settings["variance"]
        return [] if isinstance(given, str) else list(given)

    @property
    def _rule(self) -> str | None:
        return None if self.model._shared()[1].name in self._fixed else "ml"

    @property
    def _errors(self) -> str:
        if self._intervals is None:
            return "Standard errors take the variances as known."
        return "Standard errors include the uncertainty of the estimated variances."

    @property
    def _verdict(self) -> tuple[bool, str]:
        if not self.converged:
            return super()._verdict
        edges = [
            f"the variance of {printable(name)} is 0"
            for name, own in self._levels.items()
            if not own.variance
        ]
        edges += [
            f"the correlation of {printable(name)} is {own:g}"
            for name, own in self._correlations.items()
            if abs(own) == 1
        ]
        boundary = f" on a boundary: {listed(edges)}" * bool(edges)
        return True, f"The fit converged{boundary}. {self._approximation}"

"""Several normal effects in a graph: nested and crossed frailties, and slopes.

The kernels see *cells*, the records to which all levels together add the same log frailty, in place of herds.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesfrail.bayes.inputs import data
from bayesfrail.bayes.ops import Tensor
from bayesfrail.bayes.parameters import standard_deviation
from bayesfrail.data.groups import Level
from bayesfrail.data.records import Records
from bayesfrail.likelihood.patterns import combined, examples, total
from bayesfrail.likelihood.pilot import Pilot
from bayesfrail.likelihood.series import HALF_LOG_TWO_PI
from bayesfrail.model.model import Model
from bayesfrail.results.names import GroupNames
from bayesfrail.runtime.arrays import Floats
from bayesfrail.runtime.errors import ModelError
from bayesfrail.runtime.wording import quoted

_USUAL = 0.25


@dataclass(frozen=True)
class Levels:
    """Stands in for `Frailty`, with every array by cell."""

    model: Model
    events: Tensor
    #: Of each level: its names, each cell's group, its effects, and what they add to each cell.
    _parts: list[tuple[GroupNames, Tensor, Tensor, Tensor]] = field(default_factory=list)

    @classmethod
    def of(cls, model: Model) -> Self:
        every = GroupNames.every(model).values()
        taken = [
            *{names.dim for names in every},
            *(own for names in every for own in (names.frailty, names.variance)),
        ]
        if twice := [name for name in taken if taken.count(name) > 1]:
            raise ModelError(
                f"Two parts of the posterior would be called {quoted(twice[0])}. Rename a grouping column."
            )
        return cls(model, *data(model._arranged.patterns.events))

    def logs(self, exposure: Tensor, guide: Pilot | None = None) -> Tensor:
        """Each cell's log frailty, with the priors."""
        model, standard = self.model, {}
        rows = examples(model._arranged.patterns.herd)
        for level in model._records.levels:
            names = GroupNames.of(model, level.name)
            sd = standard_deviation(names.sd, model._in_force.frailties[level.name].sd)
            pm.Deterministic(names.variance, sd**2)
            rho, left = None, 1.0
            if level.correlated:
                rho = pm.Deterministic(names.correlation, pt.tanh(pm.Flat(f"{names.correlation}_unbounded")))
                left = 1 - rho**2
                pm.Potential(f"{names.correlation}_prior", np.log(0.75) + 2 * pt.log(left))
            # Non-centred where a group says little, and centred where it says much.
            shrink = 1 / pt.sqrt(1 + sd**2 * left * data(_information(model._records, level))[0])
            z = standard[level.name] = shrink * pm.Flat(f"{names.frailty}_standardised", dims=names.dim)
            pm.Potential(f"{names.frailty}_prior", (pt.log(shrink) - 0.5 * z**2 - HALF_LOG_TWO_PI).sum())
            if rho is not None:
                z = rho * standard[level.path[-1]] + pt.sqrt(left) * z
            pm.Deterministic(names.frailty, pt.exp(sd * z), dims=names.dim)
            group, multiplier = data(
                level.groups.codes[rows].astype(np.uint32), level.multiplier(model._records.x[rows])
            )
            self._parts.append((names, group, z, sd * z[group] * multiplier))
        return sum(part[-1] for part in self._parts)

    def record(self, exposure: Tensor) -> None:
        """For each level, a group's A with the other levels' effects as they are."""
        u = sum(part[-1] for part in self._parts)
        for names, group, effects, own in self._parts:
            by_group = pt.zeros_like(effects)[group].inc(exposure * pt.exp(u - own))
            pm.Deterministic(names.cumulative_hazard, by_group, dims=names.dim)


def _information(records: Records, level: Level) -> Floats:
    """Roughly what each group's events say of its effect, the other levels' being unknown. Only speed rests on it."""
    groups, dead = level.groups, records.weight * records.event
    events = groups.total(dead)
    if level.slope is not None:
        x = level.multiplier(records.x)
        mean = groups.total(records.weight * x) / groups.total(records.weight).clip(min=1e-300)
        return groups.total(dead * (x - mean[groups.codes]) ** 2)
    for other in records.levels:
        if other.slope is None and other is not level:
            pair = combined(groups.codes, other.groups.codes)
            shared = total(pair, dead)
            # Events that share another effect, of a usual variance, say less together than apart.
            within = total(groups.codes[examples(pair)], shared / (1 + _USUAL * shared), len(groups))
            events = np.minimum(events, within) if len(shared) > len(groups) else events
    return events

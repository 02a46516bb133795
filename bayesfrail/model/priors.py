"""The priors that a user asks for, and those in force once the defaults are added."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from bayesfrail.data.records import Records
from bayesfrail.likelihood.laws import Law
from bayesfrail.model.distributions import (
    ON_BASELINES,
    ON_COEFFICIENTS,
    ON_SCALES,
    Density,
    Exponential,
    Fixed,
    Flat,
    InverseGamma,
    Normal,
    PenalisedComplexity,
    Positive,
    Prior,
    RandomWalk,
    check_kind,
)
from bayesfrail.model.values import Value
from bayesfrail.runtime.arrays import Floats
from bayesfrail.runtime.errors import ModelError
from bayesfrail.runtime.wording import listed, printable, quoted, suggestion

DEFAULT_COEF = Normal(mu=0, sigma=2.5, scaled=True)
DEFAULT_FRAILTY_SD = Exponential(rate=1)
DEFAULT_BASELINE = RandomWalk()
#: The sd of a random walk's mean level around the crude rate, which strong frailty puts far off.
LEVEL_SD = 10.0
#: Each scale of a frailty prior is this power of the sd.
_DEGREES = {"frailty_sd": 1, "frailty_variance": 2, "frailty_precision": -2}

type Choice = Prior | Mapping[str, Prior] | None


@dataclass(frozen=True, kw_only=True, repr=False)
class Priors(Value):
    """The priors of a model, from `bayesfrail.priors`. What is left out keeps its default.

    Parameters
    ----------
    coef
        `Normal`, `StudentT` or `Flat` for every coefficient, or a dict by term. A factor's name stands
        for all its levels, and `"calving[hard]"` for one.
    baseline
        `RandomWalk`, `Normal` (on each log hazard), `Gamma` (on each hazard) or `GammaProcess`.
    frailty_sd, frailty_variance, frailty_precision
        One of the three, whose name says what the prior is on: a prior, or a dict by grouping column.
    """

    coef: Choice = None
    baseline: Prior | None = None
    frailty_sd: Choice = None
    frailty_variance: Choice = None
    frailty_precision: Choice = None

    def __post_init__(self) -> None:
        kinds = {"coef": ON_COEFFICIENTS, **dict.fromkeys(_DEGREES, (*ON_SCALES, PenalisedComplexity))}
        for name, allowed in kinds.items():
            choice = getattr(self, name)
            if isinstance(choice, Mapping):
                self._keep(**{name: dict(choice)})
                for key, prior in choice.items():
                    check_kind(f"The prior {name}[{quoted(key)}]", prior, allowed)
            elif choice is not None:
                check_kind(f"The prior {name}", choice, allowed)
        if self.baseline is not None:
            check_kind("The prior baseline", self.baseline, ON_BASELINES, may_scale=False)
        given = {name: getattr(self, name) for name in _DEGREES if getattr(self, name) is not None}
        groups = [group for choice in given.values() if isinstance(choice, dict) for group in choice]
        by_group = all(isinstance(choice, dict) for choice in given.values())
        if len(given) > 1 and not (by_group and len(set(groups)) == len(groups)):
            raise ModelError(f"{listed(given)} are priors on the same thing. Keep one.")

    @classmethod
    def sargent(cls, *, shape: float = 0.001, scale: float = 0.001) -> Self:
        """The priors of Sargent (1998): flat coefficients and an inverse-gamma variance.

        His model is `Model("... + (1 | group)", data, baseline="cox", priors=Priors.sargent())`.
        """
        return cls(coef=Flat(), frailty_variance=InverseGamma(shape=shape, scale=scale))


class CoefPriors(NamedTuple):
    """Each coefficient's prior in the user's units: `nu` is infinite for a normal, `sigma` too if flat."""

    mu: Floats
    sigma: Floats
    nu: Floats

    @property
    def constant(self) -> Floats:
        """Each log density at its mode; 0 if flat."""
        nu = np.minimum(self.nu, 1e300)
        student = np.log(special.poch(nu / 2, 0.5)) - 0.5 * np.log(nu * np.pi)
        peak = np.where(np.isinf(self.nu), -0.5 * math.log(2 * math.pi), student) - np.log(self.sigma)
        return np.where(np.isinf(self.sigma), 0.0, peak)


@dataclass(frozen=True)
class InForce:
    """Every prior of one model, defaults included."""

    #: By the name of the column.
    coef: dict[str, Prior]
    coef_arrays: CoefPriors
    baseline: Prior | None
    #: The argument that the frailty's prior was given to, and that prior.
    frailty: tuple[str, Prior] | None
    #: The same as a density of the sd, or the sd itself if it is fixed.
    frailty_sd: Density | float | None

    @classmethod
    def of(cls, priors: Priors, records: Records, law: Law | None, *, has_baseline: bool) -> Self:
        if priors.baseline is not None and not has_baseline:
            raise ModelError(
                "The Cox partial likelihood has no baseline to put a prior on. Leave baseline= out of "
                'Priors, or use baseline="piecewise".'
            )
        coef = _by_column(priors.coef, records)
        columns = [
            (getattr(p, "mu", 0.0) / unit, getattr(p, "sigma", math.inf) / unit, getattr(p, "nu", math.inf))
            for p, scale in zip(coef.values(), records.scales, strict=True)
            for unit in [scale if getattr(p, "scaled", False) else 1.0]
        ]
        frailty = _on_frailty(priors, records)
        return cls(
            coef,
            CoefPriors(*np.array(columns).reshape(-1, 3).T),
            (priors.baseline or DEFAULT_BASELINE) if has_baseline else None,
            frailty,
            _frailty_sd(*frailty, law) if frailty and law else None,
        )

    def describe(self) -> list[tuple[str, str]]:
        """What each prior is on, and the prior."""

        def marked(prior: Prior, default: Prior) -> str:
            return f"{prior!r}{', the default' * (prior == default)}"

        lines = [
            (f"coef {printable(name)}", marked(prior, DEFAULT_COEF)) for name, prior in self.coef.items()
        ]
        if len(lines) > 1 and len({text for _, text in lines}) == 1:
            lines = [("each coef", lines[0][1])]
        if self.frailty:
            scale, prior = self.frailty
            text = marked(prior, DEFAULT_FRAILTY_SD) if scale == "frailty_sd" else repr(prior)
            if isinstance(prior, PenalisedComplexity) and isinstance(self.frailty_sd, Density):
                text += f", that is Exponential(rate={self.frailty_sd.rate:.4g}) on the sd"
            lines.append((scale, text))
        if self.baseline:
            lines.append(("baseline", marked(self.baseline, DEFAULT_BASELINE)))
        if isinstance(self.baseline, RandomWalk) and self.baseline.level is None:
            lines.append(("its mean level", f"Normal(mu=the log crude rate, sigma={LEVEL_SD:g})"))
        if isinstance(self.baseline, RandomWalk) and self.baseline.order == 2:
            lines.append(("its mean slope", "Normal(mu=0, sigma=1)"))
        return lines


def on_sd(prior: Positive, degree: int = 1) -> Density | float:
    """A prior on sd^degree as a density of the sd, or the sd itself if it is fixed."""
    return (
        float(prior.value ** (1 / degree)) if isinstance(prior, Fixed) else prior._density().of_root(degree)
    )


def _frailty_sd(scale: str, prior: Prior, law: Law) -> Density | float:
    if isinstance(prior, PenalisedComplexity):
        return on_sd(Exponential(rate=-math.log(prior.probability) / law.sd_at(prior.median_hazard_ratio)))
    assert isinstance(prior, Positive)
    return on_sd(prior, _DEGREES[scale])


def _by_column(choice: Choice, records: Records) -> dict[str, Prior]:
    names, terms = records.design.names, records.design.terms
    if not isinstance(choice, Mapping):
        return dict.fromkeys(names, choice or DEFAULT_COEF)
    for key in choice:
        if key not in terms and key not in names:
            known = dict.fromkeys([*terms, *names])
            raise ModelError(
                f"There is a prior for {quoted(key)}, which is not in the formula. "
                + suggestion(key, known, "terms")
            )
    by_term = {names[j]: prior for key, prior in choice.items() for j in terms.get(key, [])}
    return {name: choice.get(name) or by_term.get(name, DEFAULT_COEF) for name in names}


def _on_frailty(priors: Priors, records: Records) -> tuple[str, Prior] | None:
    found: tuple[str, Prior] = ("frailty_sd", DEFAULT_FRAILTY_SD)
    for scale in _DEGREES:
        choice = getattr(priors, scale)
        if not choice:
            continue
        if records.group is None:
            raise ModelError(
                f"There is a prior on {scale}, but the formula has no frailty. Add + (1 | group) to the "
                "formula, or leave the prior out."
            )
        name = records.group.name
        for key, prior in choice.items() if isinstance(choice, Mapping) else [(name, choice)]:
            if key != name:
                raise ModelError(
                    f"{scale} has a prior for {quoted(key)}, but the formula groups by {quoted(name)}."
                )
            found = (scale, prior)
    return None if records.group is None else found

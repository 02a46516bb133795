"""Laplace's approximation to the likelihood of several normal effects, as a function of their spreads.

The effects are `root @ v` for standard normal v, so that a variance of 0 or a correlation of 1 is no special case.
A *spread* holds each level's sd, a slope's in the natural unit of its covariate, and then for each correlated slope
the angle whose sine is the correlation. The likelihood is smooth in all of them, through zero too.
"""

import time
from collections.abc import Callable
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from bayesfrail.classical.levels_given import Given
from bayesfrail.classical.newton import MOST_STEPS, climb
from bayesfrail.classical.profile import SECONDS_BETWEEN_REPORTS, Stuck
from bayesfrail.likelihood.patterns import examples
from bayesfrail.model.model import Model
from bayesfrail.runtime.arrays import Flags, Floats
from bayesfrail.runtime.errors import ModelError
from bayesfrail.runtime.limits import Limit
from bayesfrail.runtime.progress import say

#: The information on the effects is a dense matrix.
_EFFECTS = Limit(
    4_000, "effects (groups, over all levels)", "That limit is mle's: use bayesfrail.sample.", ModelError
)
#: The step of differences in a spread, and the least curvature in one that counts as any.
NUDGE, FLAT = 5e-4, 0.02
#: A curvature is used again until a log hazard has moved by this much.
_NEAR = 0.05


class Mode(NamedTuple):
    """The joint maximum in the fixed parameters and v, at one spread."""

    point: Floats
    loglik: float


class _Blocks(NamedTuple):
    """The likelihood's information on the fixed parameters and the effects, and their values where it was taken."""

    at: Floats
    fixed: Floats
    cross: Floats
    effects: Floats


class Laplace:
    def __init__(self, model: Model, *, shown: bool) -> None:
        records = model._records
        self.levels = levels = records.levels
        ends = np.cumsum([0, *(len(level.groups) for level in levels)]).tolist()
        _EFFECTS.check(ends[-1], "The model has")
        self.given = Given.of(model)
        #: Where each level's effects lie among all.
        self.places = [slice(*pair) for pair in pairwise(ends)]
        self.units = np.array([1.0 if own.slope is None else 1 / records.scales[own.slope] for own in levels])
        names = [level.name for level in levels]
        #: The place of each correlated slope among the levels, and of the same groups' frailty.
        self.pairs = [(k, names.index(own.path[-1])) for k, own in enumerate(levels) if own.correlated]
        #: A record of each cell.
        self.rows = rows = examples(model._arranged.patterns.herd)
        columns = [
            sparse.csr_array(
                (own.multiplier(records.x[rows]), (np.arange(len(rows)), own.groups.codes[rows])),
                (len(rows), len(own.groups)),
            )
            for own in levels
        ]
        #: Cells × effects.
        self.design = sparse.csr_array(sparse.hstack(columns))
        self._modes: dict[tuple[float, ...], Mode] = {}
        self._blocks: _Blocks | None = None
        self._latest = np.zeros(self.given.size + ends[-1])
        self._shown, self._reported = shown, time.monotonic()

    def root(self, spread: Floats) -> sparse.csr_array:
        sds, every = spread[: len(self.levels)] * self.units, np.arange(self.design.shape[1])
        entries = {(k, k): sd for k, sd in enumerate(sds)}
        for (slope, frailty), angle in zip(self.pairs, spread[len(sds) :], strict=True):
            entries[slope, slope], entries[slope, frailty] = sds[slope] * np.array(
                [np.cos(angle), np.sin(angle)]
            )
        rows, columns = (np.concatenate([every[self.places[key[k]]] for key in entries]) for k in (0, 1))
        values = np.repeat(list(entries.values()), [len(self.levels[row].groups) for row, _ in entries])
        return sparse.csr_array((values, (rows, columns)), (len(every), len(every)))

    def mode(self, spread: Floats) -> Mode:
        if (key := tuple(spread.tolist())) not in self._modes:
            self._modes[key] = self._solve(spread)
            if time.monotonic() - self._reported > SECONDS_BETWEEN_REPORTS:
                self._reported = time.monotonic()
                say(f"Frailty variances: {len(self._modes):,} values tried.", shown=self._shown)
        return self._modes[key]

    def information(self, spread: Floats) -> Floats:
        """Of the penalised likelihood at its mode, in the fixed parameters and then v."""
        root, point = self.root(spread), self.mode(spread).point
        return self._penalised(
            self._measured(point[: self.given.size], root @ point[self.given.size :]), root
        )

    def _measured(self, fixed: Floats, effects: Floats) -> _Blocks:
        u = self.design @ effects
        own, cross = self.given.of_fixed(fixed, u)
        return _Blocks(
            np.r_[fixed, effects], own, self.design.T @ cross, self.given.of_effects(fixed, u, self.design)
        )

    @staticmethod
    def _penalised(blocks: _Blocks, root: sparse.csr_array) -> Floats:
        cross = root.T @ blocks.cross
        return np.block([[blocks.fixed, cross.T], [cross, _with_prior(blocks.effects, root)]])

    def _solve(self, spread: Floats) -> Mode:
        size, root, factor = self.given.size, self.root(spread), None

        def evaluate(point: Floats) -> tuple[float, Floats, Callable[[], Floats]]:
            fixed, v = np.split(point, [size])
            value, in_fixed, in_u = self.given.at(fixed, self.design @ (effects := root @ v))
            gradient = np.concatenate([in_fixed, in_u @ self.design @ root - v])

            def step() -> Floats:
                nonlocal factor
                # The curvature costs far more than the slope, and hardly changes over a short way.
                if self._blocks is None or np.abs(np.r_[fixed, effects] - self._blocks.at).max() > _NEAR:
                    self._blocks, factor = self._measured(fixed, effects), None
                factor = factor or linalg.cho_factor(self._penalised(self._blocks, root), check_finite=False)
                return np.asarray(linalg.cho_solve(factor, gradient, check_finite=False))

            return value - float(v @ v) / 2, gradient, step

        point, converged = climb(evaluate, self._latest, np.ones(len(self._latest)))
        if not converged:
            raise Stuck(float(np.abs(spread[: len(self.levels)]).max() ** 2))
        # The determinant is not at its maximum here, so it needs the point to every digit.
        for _ in range(3):
            point = point + evaluate(point)[2]()
        information = self.given.of_effects(point[:size], self.design @ (root @ point[size:]), self.design)
        self._latest, volume = (
            point,
            np.log(np.diag(np.linalg.cholesky(_with_prior(information, root)))).sum(),
        )
        return Mode(point, evaluate(point)[0] - float(volume))

    def slope(self, spread: Floats, free: Flags) -> Floats:
        steps = NUDGE * np.eye(len(spread))[free]
        rises = [self.mode(spread + step).loglik - self.mode(spread - step).loglik for step in steps]
        return np.array([rise / (2 * NUDGE) for rise in rises])

    def curvature(self, spread: Floats, free: Flags) -> Floats:
        steps, level = NUDGE * np.eye(len(spread))[free], self.mode(spread).loglik

        def along(step: Floats) -> float:
            return (2 * level - self.mode(spread + step).loglik - self.mode(spread - step).loglik) / NUDGE**2

        found = np.diag([along(step) for step in steps])
        for i, j in combinations(range(len(steps)), 2):
            found[i, j] = found[j, i] = (along(steps[i] + steps[j]) - found[i, i] - found[j, j]) / 2
        return found

    def best(self, start: Floats, free: Flags, last_step: float = 3e-4) -> Floats:
        """The likeliest spread, by Newton's method in the `free` elements. Its error is about `last_step` squared."""
        spread = start.copy()
        for _ in range(MOST_STEPS):
            sizes, directions = np.linalg.eigh(self.curvature(spread, free))
            slope, step = self.slope(spread, free), np.zeros(len(spread))
            step[free] = directions @ (slope @ directions / np.abs(sizes).clip(min=1e-4))
            # Where an sd is near 0 its correlation hardly matters, and need not be chased.
            if (length := np.abs(step).max()) < last_step or slope @ step[free] < 1e-9:
                return spread + step
            step *= min(1, (0.3 + np.abs(spread[: len(self.levels)]).max()) / length)
            while (
                self.mode(spread + step).loglik < self.mode(spread).loglik and np.abs(step).max() > last_step
            ):
                step /= 2
            spread += step
        raise Stuck(float(np.abs(spread[: len(self.levels)]).max() ** 2))


def _with_prior(information: Floats, root: sparse.csr_array) -> Floats:
    """From the likelihood's information on the effects, the penalised one on v."""
    result: Floats = root.T @ (root.T @ information).T
    result[np.diag_indices_from(result)] += 1
    return result

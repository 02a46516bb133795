"""A graph's log density and gradient as one compiled function of a flat vector.

`nutpie.compile_pymc_model` would compile for half a minute in every process. The function made here
takes all data as arguments, so PyTensor finds it on disk for any data set with the same kind of model.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numba.core import event
from pytensor.compile import SharedVariable
from pytensor.graph.basic import equal_computations
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs

from bayesfrail.bayes.ops import Tensor
from bayesfrail.runtime.arrays import Floats
from bayesfrail.runtime.progress import say

#: The graphs compiled by this process: inputs, outputs, function.
_COMPILED: list[tuple[list[Tensor], list[Tensor], Any]] = []
_COMPILING = threading.Lock()


@dataclass(frozen=True)
class LogDensity:
    """A posterior's log density over `size` unbounded numbers."""

    size: int
    #: The dimensions of each deterministic, by name.
    dims: dict[str, tuple[str, ...]]
    function: Any
    arguments: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, graph: pm.Model) -> Self:
        """Compile a graph whose free variables are scalars and vectors, or find it compiled."""
        point, bounds = pt.dvector("point"), pt.lvector("bounds")
        outputs = [graph.logp(), *graph.replace_rvs_by_values(graph.deterministics)]
        parts = {
            value: point[bounds[i] : bounds[i + 1]] if value.ndim else point[bounds[i]]
            for i, value in enumerate(graph.value_vars)
        }
        outputs = graph_replace(outputs, parts)
        shared = [variable for variable in graph_inputs(outputs) if isinstance(variable, SharedVariable)]
        placeholders = {variable: variable.type() for variable in shared}
        function = _compiled([point, bounds, *placeholders.values()], graph_replace(outputs, placeholders))
        ends = np.cumsum([0, *(rv.size.eval(mode="FAST_COMPILE") for rv in graph.free_RVs)])
        dims = {v.name: tuple(graph.named_vars_to_dims.get(v.name, ())) for v in graph.deterministics}
        density = cls(int(ends[-1]), dims, function, (ends, *(v.get_value(borrow=True) for v in shared)))
        density(np.zeros(density.size))
        return density

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        value, gradient, *_ = self.function(point, *self.arguments)
        return float(value), gradient

    def deterministics(self, points: Floats) -> dict[str, Floats]:
        """Each deterministic at chains × draws of points."""
        found: dict[str, Floats] = {}
        for place in np.ndindex(points.shape[:-1]):
            for name, value in zip(self.dims, self.function(points[place], *self.arguments)[2:], strict=True):
                if name not in found:
                    found[name] = np.empty(points.shape[:-1] + np.shape(value))
                found[name][place] = value
        return found


def _compiled(inputs: list[Tensor], outputs: list[Tensor]) -> Any:
    with _COMPILING:
        for known_inputs, known_outputs, function in _COMPILED:
            alike = [v.type for v in inputs] == [v.type for v in known_inputs] and len(outputs) == len(
                known_outputs
            )
            if alike and equal_computations(outputs, known_outputs, inputs, known_inputs):
                return function
        with_gradient = [outputs[0], pytensor.grad(outputs[0], inputs[0]), *outputs[1:]]
        function = pytensor.function(inputs, with_gradient, mode="NUMBA", on_unused_input="ignore").vm.jit_fn
        # Chains are threads. Numba reads this when it compiles, which is at the first call.
        function.targetoptions["nogil"] = True
        _COMPILED.append((inputs, outputs, function))
        return function


@contextmanager
def announcing_compilation(*, shown: bool) -> Iterator[None]:
    """Say so, once, if numba has to compile rather than load."""

    class Announcer(event.Listener):  # type: ignore[misc]
        said = False

        def on_start(self, _: object) -> None:
            say("Compiling. This is needed once for each kind of model.", shown=shown and not self.said)
            self.said = True

        def on_end(self, _: object) -> None:
            """Nothing to add."""

    with event.install_listener("numba:compile", Announcer()):
        yield

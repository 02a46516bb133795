"""Every baseline, by the name that stands for it with its defaults."""

from bayesfrail.model import parametric
from bayesfrail.model.baselines import Baseline, Cox, Grouped, Piecewise
from bayesfrail.runtime.arguments import choice

BASELINES: dict[str, type[Baseline]] = {
    "piecewise": Piecewise,
    "cox": Cox,
    "grouped": Grouped,
    **{form._name: form for form in parametric.Parametric.__subclasses__()},
    "accelerated": parametric.Accelerated,
}


def as_baseline(baseline: object) -> Baseline:
    """A baseline from its name, or itself."""
    return (
        baseline if isinstance(baseline, Baseline) else BASELINES[choice("baseline", baseline, BASELINES)]()
    )

"""A model as plain values, and back."""

import warnings
from typing import Any

import numpy as np

from bayesfrail.data.covariates import Coding, Design
from bayesfrail.data.formula import parse
from bayesfrail.likelihood.laws import LAWS
from bayesfrail.model.in_force import InForce
from bayesfrail.model.model import Model
from bayesfrail.model.outline import Outline
from bayesfrail.model.plain import from_plain, to_plain
from bayesfrail.model.withheld import Labels, ModelWithoutData, Summaries
from bayesfrail.runtime.errors import DataWarning
from bayesfrail.runtime.wording import printable

_AS_GIVEN = ("formula", "frailty", "id", "weights", "desirable", "missing", "center")
_GROUPINGS = ("strata", "group", "cluster")
_OUTLINE = ("subjects", "events", "group_x", "group_columns", "mean_offset", "earliest", "follow_up")


def described(model: Model) -> dict[str, Any]:
    """The model's arguments as JSON. Every prior in force is spelt out, since defaults may change."""
    return {
        **{name: getattr(model, name) for name in _AS_GIVEN},
        "entry": model.entry,
        "baseline": to_plain(model.baseline),
        "priors": to_plain(model.priors),
        "priors_in_force": to_plain(model._in_force.spelt_out()),
        "terms": list(model._records.design.names),
        "notes": list(model._notes),
        "caveats": list(model._caveats),
    }


def summarised(model: Model) -> dict[str, Any]:
    """What results need of the data when the records are left out."""
    records, design = model._records, model._records.design
    groupings = {name: getattr(records, name) for name in _GROUPINGS}
    return {
        **{name: getattr(model._outline, name) for name in _OUTLINE},
        **{name: own and [own.name, own.labels] for name, own in groupings.items()},
        "codings": [[coding.levels, coding.width] for coding in design.codings],
        "columns": design.columns,
        "state": design.state,
        "means": records.means,
        "scales": records.scales,
        "description": records.describe(),
    }


def with_data(description: dict[str, Any], data: Any) -> Model:
    """Through the same checks as any model, so its formula can only compute columns."""
    with warnings.catch_warnings():
        # They were given when the model was first made, and are among its notes.
        warnings.simplefilter("ignore", DataWarning)
        model = Model(data=data, **_arguments(description))
    model.data.attrs = (
        {"simulated": True} if any("simulated" in text for text in description["caveats"]) else {}
    )
    return _restored(model, description)


def without_data(description: dict[str, Any], summary: dict[str, Any]) -> Model:
    formula, outline = parse(description["formula"]), Outline(*(summary[name] for name in _OUTLINE))
    codings = tuple(
        Coding(variable, *own) for variable, own in zip(formula.variables, summary["codings"], strict=True)
    )
    design = Design(codings, summary["columns"], summary["state"])
    strata, group, cluster = (summary[name] and Labels(*summary[name]) for name in _GROUPINGS)
    groups, terms = len(group or [None]), len(design.columns)
    expect((groups,), outline.subjects, outline.events)
    expect((terms,), summary["means"], summary["scales"])
    expect((len(outline.group_columns), groups), outline.group_x)
    expect((len(strata),), outline.earliest, outline.follow_up)
    if description["frailty"] not in (LAWS if group else [None]):
        raise ValueError("its frailty does not go with its formula")
    records = Summaries(
        design, summary["means"], summary["scales"], strata, group, cluster, summary["description"]
    )
    model = object.__new__(ModelWithoutData)
    vars(model).update(_arguments(description), _formula=formula, _records=records, _outline=outline)
    return _restored(model, description)


def expect(shape: tuple[int, ...], *arrays: np.ndarray) -> None:
    """Kernels do not check their bounds, so no array from a file may reach one unmeasured."""
    if any(array.shape != shape or array.dtype != np.float64 for array in arrays):
        raise ValueError("its arrays do not have the sizes of its model")


def _arguments(description: dict[str, Any]) -> dict[str, Any]:
    values = {name: from_plain(description[name]) for name in ("baseline", "priors")}
    return (
        {name: description[name] for name in _AS_GIVEN}
        | values
        | {"entry": description.get("entry", "at_risk")}
    )


def _restored(model: Model, description: dict[str, Any]) -> Model:
    if list(model._records.design.names) != description["terms"]:
        raise ValueError("its data do not give the terms that were fitted")
    priors = from_plain(description["priors_in_force"])
    vars(model).update(
        _in_force=InForce.of(priors, model._records, model._law, model.baseline),
        _notes=tuple(map(printable, description["notes"])),
        _caveats=tuple(map(printable, description["caveats"])),
    )
    return model

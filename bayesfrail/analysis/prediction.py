"""`predict`: survival and its kin for given rows, or for a population."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail.analysis.bands import Predictor
from bayesfrail.analysis.baseline import Smooth
from bayesfrail.analysis.draws import generator, require_fit
from bayesfrail.analysis.excess import first_rows
from bayesfrail.analysis.population import BISECTIONS
from bayesfrail.analysis.request import KINDS, Request, Result
from bayesfrail.analysis.scales import NODES
from bayesfrail.data.cells import Cells
from bayesfrail.data.frames import as_frame
from bayesfrail.data.new_rows import NEW, NewRows, columns_needed, new_rows
from bayesfrail.data.records import weights_of
from bayesfrail.likelihood.patterns import combined
from bayesfrail.model.baselines import Grouped
from bayesfrail.model.model import Model
from bayesfrail.results.table import as_table
from bayesfrail.results.tabled import Tabled
from bayesfrail.runtime.arguments import choice, flag, interval_ends, number
from bayesfrail.runtime.arrays import Floats, Indices
from bayesfrail.runtime.errors import DataError, ModelError
from bayesfrail.runtime.progress import Progress
from bayesfrail.runtime.wording import printable, quoted, suggestion


@dataclass(frozen=True, repr=False, eq=False)
class Prediction(Tabled):
    """`table` has a row for each row of the input and each time, in the input's order and under its index.

    `contrasts` compares the populations of `standardise={column: values}`, and is otherwise None.
    """

    contrasts: pd.DataFrame | None
    _kind: str
    #: How many rows of the table make one curve, and whether it moves only in steps.
    _points: int
    _stepped: bool


def predict(
    result: Result | Mapping[str, Result],
    new_data: Any = None,
    *,
    times: float | Iterable[float] | None = None,
    kind: str | None = None,
    probabilities: float | Iterable[float] | None = None,
    standardise: bool | Mapping[str, Iterable[object]] = False,
    level: float = 0.95,
    seed: int | None = None,
    progressbar: bool = True,
) -> Prediction:
    """Predict from time 0, with bands that carry the uncertainty of baseline, coefficients and frailty.

    Parameters
    ----------
    result
        A fit. Or a dict of fits, one for each competing cause, which gives each cause's cumulative incidence.
    new_data
        A frame, or a dict of one row's values. A row that names a fitted group is predicted for that group.
        Without the column, or with an empty cell, it is for a new group: the mean over the frailty law. Left
        out, the fitted subjects are used.
    times
        Left out, 51 even times over the follow-up, or its end for a restricted mean.
    kind
        `"survival"` (if left out), `"cumulative_hazard"`, `"hazard"`, `"restricted_mean"` or `"quantile"`.
    probabilities
        The shares having had the event at which `"quantile"` is wanted. Left out, the median.
    standardise
        True averages over the rows. `{"calving": ["unassisted", "hard"]}` does so with everyone given each
        value in turn, and compares the others with the first in `.contrasts`.
    seed
        For what has to be simulated. Left out, it is always the same one.
    """
    fits, kind = _fits(result, kind)
    ends, first = interval_ends(level), next(iter(fits.values()))
    at = _at(kind, times, probabilities, min(fit.model._outline.follow_up.max() for fit in fits.values()))
    frame, weight = _frame(new_data, list(fits.values()))
    if new_data is not None and standardise is not False:
        frame, weight = _subjects(frame, first.model)
    scenarios = _scenarios(standardise, frame, list(fits.values()))
    rows = {
        name: [new_rows(fit.model._formula, fit.model._records, data) for fit in fits.values()]
        for name, data in scenarios.items()
    }
    kinds = {name: _distinct(own) for name, own in rows.items()}
    points = {"restricted_mean": 500, "incidence": 500, "quantile": BISECTIONS * at.size}.get(kind, at.size)
    work = points * sum(len(examples) for _, examples in kinds.values())
    if first.model.baseline._scale == "odds" and isinstance(first.model.baseline, Grouped):
        work *= (100 if kind == "quantile" else 10) * (
            len(NODES) if any((own[0].group == NEW).any() for own in rows.values()) else 1
        )
    predictor = Predictor.of(list(fits.values()), work, ends, generator(seed), mean=kind == "incidence")
    request = Request(fits, kind, at, predictor)
    with Progress("Predicting", 1000, shown=flag("progressbar", progressbar), patience=2) as progress:
        if standardise is False:
            table, contrasts = request.by_row(rows[None], *kinds[None], frame.index, progress), None
        else:
            table, contrasts = request.standardised(rows, kinds, weight, progress)
    if isinstance(standardise, Mapping):
        table.index.name = next(iter(standardise))
    notes = request.notes(table, level, len(frame) if standardise is not False else 0)
    caveats = dict.fromkeys(caveat for fit in fits.values() for caveat in fit._caveats)
    if contrasts is not None:
        note = (
            f"Each value against {quoted(next(iter(scenarios)))}: the difference in {kind}. A hazard_ratio is "
            "marginal, between the two populations' survivors, and so changes with time."
        )
        contrasts = as_table(contrasts.rename_axis(str(table.index.name)), [note], caveats)
    curve = predictor.sources[0][0][1][0]
    stepped = not isinstance(curve, Smooth) if kind == "hazard" else curve.jumps and kind != "restricted_mean"
    return Prediction(as_table(table, notes, caveats), contrasts, kind, at.size, stepped)


def _fits(result: object, kind: str | None) -> tuple[dict[str, Result], str]:
    if not isinstance(result, Mapping):
        if kind == "incidence":
            raise ModelError(
                'An incidence needs a fit for each cause: predict({"culled": one, "sold": other}, ...).'
            )
        return {"": require_fit("predict", result)}, choice("kind", kind or "survival", KINDS)
    if kind not in (None, "incidence") or len(result) < 2:
        raise ModelError(
            "A dict of fits gives the incidence of competing causes: it takes two or more, and no kind=."
        )
    fits = {str(name): require_fit("predict", fit) for name, fit in result.items()}
    if any(isinstance(fit.model.baseline, Grouped) for fit in fits.values()):
        raise ModelError(
            "Grouped times do not say which cause came first within an interval. Fit each cause with "
            "Piecewise(resolution=...), giving the step in which times were recorded."
        )
    return fits, "incidence"


def _at(kind: str, times: Any, probabilities: Any, end: float) -> Floats:
    if (times if kind == "quantile" else probabilities) is not None:
        raise ModelError('kind="quantile" takes probabilities=, and every other kind takes times=.')
    if kind == "quantile":
        given = np.atleast_1d(0.5 if probabilities is None else np.array(probabilities, object)).ravel()
        values = [number("Each probability", value, above=0, below=1) for value in given]
    else:
        usual = end if kind == "restricted_mean" else np.linspace(0, end, 51)
        values = [
            number("Each time", value)
            for value in np.atleast_1d(usual if times is None else np.array(times, object)).ravel()
        ]
    if not values or min(values) < 0:
        raise ModelError("Give at least one time or probability, and none below 0.")
    return np.array([values])


def _frame(new_data: object, fits: list[Result]) -> tuple[pd.DataFrame, Floats]:
    """The rows, and the weight of each in a population."""
    if new_data is None:
        records = fits[0].model._records
        rows, frames = first_rows(records), [fit.model.data for fit in fits]
        if not all(frame.index.equals(frames[0].index) for frame in frames):
            raise DataError(
                "The causes were fitted to different rows. Say which rows to predict for, in new_data."
            )
        columns = {name: column.array for frame in frames for name, column in frame.items()}
        places = rows if records.source is None else records.source[rows]
        return pd.DataFrame(columns, frames[0].index).iloc[places], records.weight[rows]
    if isinstance(new_data, pd.Series):
        new_data = pd.DataFrame([new_data.to_dict()], [new_data.name])
    elif isinstance(new_data, Mapping):
        if not all(map(pd.api.types.is_scalar, new_data.values())):
            raise DataError("A dict holds the values of one row. For several rows, give a DataFrame.")
        new_data = pd.DataFrame(dict(new_data), [0])
    frame = as_frame(new_data)
    if not len(frame):
        raise DataError("new_data has no rows.")
    return frame, np.ones(len(frame))


def _subjects(frame: pd.DataFrame, model: Model) -> tuple[pd.DataFrame, Floats]:
    """A population is of subjects, with their weights, if its frame has the columns that say so."""
    present, start = set(map(str, frame.columns)), model._formula.start
    if model.id in present and start and present.issuperset(start.columns):
        cells = Cells.of(frame, dict.fromkeys([str(model.id), *start.columns]))
        order = np.argsort(cells.finite(start.evaluate(cells), start.text), kind="stable")
        ids = cells.column(str(model.id)).iloc[order]
        frame = frame.iloc[np.sort(order[(~ids.duplicated() | ids.isna()).to_numpy()])]
    if model.weights in present:
        return frame, weights_of(str(model.weights), Cells.of(frame, [str(model.weights)]))
    return frame, np.ones(len(frame))


def _scenarios(standardise: object, frame: pd.DataFrame, fits: list[Result]) -> dict[object, pd.DataFrame]:
    if not isinstance(standardise, Mapping):
        return {"population" if flag("standardise", standardise) else None: frame}
    column, values = next(iter(standardise.items()), ("", None))
    if len(standardise) != 1 or isinstance(values, str) or not isinstance(values, Iterable):
        raise ModelError(
            'standardise takes one column and its values, as {"calving": ["unassisted", "hard"]}.'
        )
    formulas = [fit.model._formula for fit in fits]
    used = dict.fromkeys(
        name for formula in formulas for name in (*columns_needed(formula), *formula.group_columns)
    )
    if column not in used:
        raise ModelError(f"No prediction depends on {quoted(column)}. {suggestion(column, used, 'columns')}")
    scenarios = {value: frame.assign(**{column: value}) for value in values}
    if not scenarios:
        raise ModelError(f"standardise has no values for {printable(column)}. Give at least one.")
    return scenarios


def _distinct(rows: list[NewRows]) -> tuple[Indices, Indices]:
    """Which of the distinct rows each row is, and an example of each."""
    kind_of = combined(
        *(column for own in rows for column in (own.stratum, own.group, own.offset, *own.x.T, *own.levels.T))
    )
    return kind_of, np.unique(kind_of, return_index=True)[1]

"""The events that a group has beyond a median group's."""

import numpy as np

from bayesfrail.analysis.baseline import Curve
from bayesfrail.analysis.effects import Effects
from bayesfrail.analysis.scales import forecast
from bayesfrail.data.new_rows import NewRows
from bayesfrail.data.records import Records
from bayesfrail.likelihood.patterns import combined, total
from bayesfrail.runtime.arrays import Floats, Indices
from bayesfrail.runtime.blocks import blocks
from bayesfrail.runtime.progress import Progress


def first_rows(records: Records) -> Indices:
    """The earliest row of each subject, in the order of the data."""
    if records.subject is None:
        return np.arange(len(records))
    order = np.argsort(records.entry, kind="stable")
    return np.sort(order[np.unique(records.subject.codes[order], return_index=True)[1]])


def excess_events(effects: Effects, curves: list[Curve], horizon: float, *, shown: bool) -> Floats:
    """Groups × draws: how many more of a group's subjects have the event by the horizon than at the median.

    Each subject is followed from its entry, with the covariates that it had then, and none is lost.
    """
    draws, model = effects.draws, effects.draws.model
    records, patterns, group = model._records, model._arranged.patterns, model._shared()[1]
    rows = first_rows(records)
    kind = combined(
        *(key[rows] for key in (records.strata.codes, patterns.herd, patterns.pattern, records.entry))
    )
    weight, rows = total(kind, records.weight[rows]), rows[np.unique(kind, return_index=True)[1]]
    result, subjects = (
        np.zeros((len(group), len(draws))),
        forecast(draws, curves, NewRows.fitted(records, rows)),
    )
    end, slope = np.array([[horizon]]), model._slope
    with Progress("Excess events", len(rows), shown=shown, patience=2) as progress:
        for block in blocks(len(rows), len(draws)):
            own, part = rows[block], subjects.only(np.arange(block.start, block.stop))
            entry = None if model._formula.start is None else records.entry[own].clip(max=horizon)
            # What would make this the median group.
            factor = 1 / effects.ratio(group.codes[own]).T.clip(min=1e-300)
            factor = factor if slope is None else factor ** slope.multiplier(records.x[own])
            gap = np.exp(-part.between(entry, end, factor)) - np.exp(-part.between(entry, end))
            np.add.at(result, group.codes[own], weight[block, None] * gap[:, :, 0].T)
            progress.update(block.stop)
    return result

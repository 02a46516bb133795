"""The events that a group has beyond a median group's."""

import numpy as np

from bayesfrail.analysis.baseline import Curve
from bayesfrail.analysis.effects import Effects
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
    records, patterns = model._records, model._layout.patterns
    rows = first_rows(records)
    kind = combined(
        *(key[rows] for key in (records.strata.codes, patterns.herd, patterns.pattern, records.entry))
    )
    weight, rows = total(kind, records.weight[rows]), rows[np.unique(kind, return_index=True)[1]]
    result = np.zeros((len(patterns.events), len(draws)))
    with Progress("Excess events", len(rows), shown=shown, patience=2) as progress:
        for block in blocks(len(rows), len(draws)):
            own, herd, stratum = rows[block], patterns.herd[rows[block]], records.strata.codes[rows[block]]
            lived = np.empty((len(own), len(draws)))
            for s in np.unique(stratum):
                lived[stratum == s] = curves[s].cumulative(np.array([[horizon]])).T
                if records.start is not None:
                    entries = records.start[own[stratum == s]].clip(max=horizon)
                    lived[stratum == s] -= curves[s].cumulative(entries[None]).T
            offset = records.offset[own, None] - patterns.mean_offset
            lived *= np.exp((records.x[own] - records.means) @ draws.coef.T + offset)
            # The frailty that would make this the median group.
            at_median = draws.frailty[:, herd].T / effects.ratio(herd).clip(min=1e-300)
            gap = np.exp(-lived * at_median) - np.exp(-lived * draws.frailty[:, herd].T)
            np.add.at(result, herd, weight[block, None] * gap)
            progress.update(block.stop)
    return result

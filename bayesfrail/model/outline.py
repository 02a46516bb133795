"""What results need to know of the data, with nothing in it about any one subject."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayesfrail.data.records import Records
from bayesfrail.likelihood.patterns import Patterns, total
from bayesfrail.runtime.arrays import Floats, Indices


@dataclass(frozen=True)
class Outline:
    """Totals by group, for which data without a frailty are one group."""

    #: Both weighted, as the likelihood counts them.
    subjects: Floats
    events: Floats
    #: The covariates that are constant within every group, centred, × groups; and their coefficients' places.
    group_x: Floats
    group_columns: Indices
    mean_offset: float
    #: The last time at which anyone in each stratum was at risk.
    follow_up: Floats

    @classmethod
    def of(cls, records: Records, patterns: Patterns) -> Self:
        follow_up = np.zeros(len(records.strata))
        np.maximum.at(follow_up, records.strata.codes, records.stop)
        inner, _, outer, order = patterns.covariates
        subjects = total(patterns.herd, records.share)
        if records.group is not None and (records.weight == 1).all():
            # A subject that moved counts in each of its groups.
            subjects = records.subjects(records.group).astype(float)
        return cls(subjects, patterns.events, outer, order[len(inner) :], patterns.mean_offset, follow_up)

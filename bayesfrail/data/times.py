"""Which times are equal, and the step in which they were recorded."""

import numpy as np

from bayesfrail.runtime.arrays import Floats

#: Two times are one when they differ by less than this share of their size.
TIE = 1e-9
#: A time lies on a step's grid when within this share of a step, as days written as years do.
_ON_GRID = 2e-3
#: A step that divides the follow-up into more parts than this is as good as none.
_MOST_STEPS = 100_000


def tied(times: Floats) -> Floats:
    """The times, with those that differ only by rounding made equal (to the smallest of them)."""
    distinct, place = np.unique(times, return_inverse=True)
    is_new = np.r_[True, np.diff(distinct) > TIE * np.abs(distinct[1:])]
    if is_new.all():
        return times
    merged: Floats = distinct[is_new][np.cumsum(is_new) - 1][place]
    return merged


def snapped(points: Floats, times: Floats) -> Floats:
    """Each point, or the one of `times` from which it differs only by rounding."""
    distinct = np.unique(times)
    nearest = distinct[np.searchsorted(distinct, points - TIE * np.abs(points)).clip(max=len(distinct) - 1)]
    return np.where(np.abs(nearest - points) <= TIE * np.abs(points), nearest, points)


def common_step(times: Floats) -> float:
    """The largest step of which every time is a multiple, or 0 if the times are continuous."""
    times = np.unique(np.r_[0.0, times])
    gaps = np.diff(times)
    if len(gaps) < 2:
        return 0.0
    for parts in range(1, int(min(1000, gaps.min() / times[-1] * _MOST_STEPS)) + 1):
        # Counting steps gap by gap keeps the error of the smallest gap from adding up.
        steps = np.cumsum(np.round(gaps / (gaps.min() / parts)))
        step = times[-1] / steps[-1]
        # Among a few times, a near miss can be chance.
        tolerance = _ON_GRID if len(gaps) >= 8 else TIE * steps[-1]
        if np.abs(times[1:] / step - steps).max() <= tolerance:
            return float(f"{step:.12g}")
    return 0.0

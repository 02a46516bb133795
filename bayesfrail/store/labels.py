"""The labels of groups, terms, strata and pieces in a saved fit, by which its draws are matched to its model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesfrail.results.names import as_coordinate
from bayesfrail.runtime.wording import printable, quoted


def as_text(labels: pd.Index) -> list[str]:
    """Labels as a file holds them, unless they are numbers."""
    return [printable(label) for label in labels.to_numpy().tolist()]


def matched(group: xr.Dataset, labels: Mapping[str, pd.Index], *, whole: bool) -> xr.Dataset:
    """The group with the model's labels, in the model's order.

    A group that must be `whole` has each label once. Any other may have been added by the user, and a
    dimension of it that has other labels is left as it is.
    """
    for dim in labels.keys() & set(group.dims):
        wanted = xr.Dataset(coords={dim: as_coordinate(labels[dim])})
        order = _order(as_text(group.get_index(dim)), wanted.get_index(dim))
        if order is not None:
            # A slice makes no copy of the draws.
            in_order = np.array_equal(order, np.arange(len(order)))
            group = group.isel({dim: slice(None) if in_order else order}).assign_coords(wanted.coords)
        elif whole:
            raise ValueError(f"its draws and its model have different labels for {quoted(dim)}")
    return group


def _order(saved: list[str], labels: pd.Index) -> NDArray[np.intp] | None:
    """Where each of the labels is among the saved ones. None unless each is there once, and no other."""
    spellings = [labels]
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        # The text of a time depends on the unit that the version of pandas gave it.
        spellings += [labels.as_unit("us"), labels.as_unit("ns")]
    for texts in map(as_text, spellings):
        if texts == saved:
            return np.arange(len(saved))
        if len(set(saved)) == len(saved) and sorted(texts) == sorted(saved):
            return pd.Index(saved).get_indexer(pd.Index(texts))
    return None

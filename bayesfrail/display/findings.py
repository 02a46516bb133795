"""A fit's findings as sentences and as cells of text, which the terminal and the report share."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayesfrail.analysis.comparison import NOT_ESTIMABLE
from bayesfrail.analysis.ranking import Ranking
from bayesfrail.results.fit import Fit
from bayesfrail.runtime.errors import DataError, ModelError
from bayesfrail.runtime.wording import counted, figure, listed, printable

#: A header, then a row of cells for each row of a table.
type Cells = list[list[str]]


class Excess(NamedTuple):
    """A ranking's excess events, or the reason why there are none."""

    horizon: float
    table: pd.DataFrame | None
    reason: str = ""

    @classmethod
    def of(cls, ranking: Ranking, horizon: float | None, *, shown: bool) -> Self:
        horizon = float(ranking._result.model._outline.follow_up.max()) if horizon is None else horizon
        try:
            return cls(horizon, ranking.excess(horizon, progressbar=shown))
        except (DataError, ModelError) as error:
            return cls(horizon, None, why_not(error))


def why_not(error: DataError | ModelError) -> str:
    """Why a part is missing: the fit was saved without its records, or it has a term that is not estimable."""
    return "This fit does not hold the subjects' records." if isinstance(error, DataError) else str(error)


def interval(lower: float, upper: float) -> str:
    return "" if np.isnan([lower, upper]).any() else f"{figure(lower)} to {figure(upper)}"


def chance(probability: float) -> str:
    """A percentage that never claims certainty."""
    return "<1%" if probability <= 0.005 else ">99%" if probability >= 0.995 else f"{probability:.0%}"


def ratio_title(fit: Fit) -> str:
    within = ", between subjects of one group" * bool(fit.model.frailty)
    return f"{fit.model.baseline._ratio.capitalize()}s{within}"


def ratio_cells(summary: pd.DataFrame, level: float) -> Cells:
    sampled = "prob_positive" in summary
    rows = [["term", "ratio", f"{100 * level:g}% interval", "P(ratio > 1)" if sampled else "p"]]
    for term, row in summary.iterrows():
        if not np.isfinite(row["coef"]):
            rows.append([printable(term), NOT_ESTIMABLE, "", ""])
            continue
        p = row["prob_positive" if sampled else "p"]
        evidence = "<0.001" if p < 0.001 and not sampled else f"{p:.3f}"
        rows.append([printable(term), figure(row["ratio"]), interval(row["lower"], row["upper"]), evidence])
    return rows


def ratio_sentences(fit: Fit, summary: pd.DataFrame) -> list[str]:
    """The terms whose interval lies above 1, those below, and the rest."""
    names, scale = _comparisons(fit), fit.model.baseline._scale
    # A longer time to the event is a lower hazard.
    rise_is_good = fit.model.desirable != (scale == "time")
    higher, lower, lost = summary["lower"] > 1, summary["upper"] < 1, ~np.isfinite(summary["coef"])
    sentences = []
    for own, side, good in ((higher, "higher", rise_is_good), (lower, "lower", not rise_is_good)):
        rows = summary[own]
        cases = [
            f"{names[str(term)]} ({figure(row['ratio'])} times, {interval(row['lower'], row['upper'])})"
            for term, row in rows.iloc[np.argsort(-rows["coef"].abs().to_numpy())].iterrows()
        ]
        verb = "are" if scale == "odds" else "is"
        text = f"The {scale} {verb} {side}, which is {'better' if good else 'worse'}"
        sentences += [f"{text}, with {listed(cases, most=6)}."] * bool(cases)
    if unclear := [names[term] for term in summary.index[~(higher | lower | lost)]]:
        sentences.append(
            f"The data do not show which way it goes with {listed(unclear, most=6)}; that does not mean that "
            "there is no effect."
        )
    if lost.any():
        sentences.append(
            f"Nothing can be estimated for {listed(names[term] for term in summary.index[lost])}."
        )
    return sentences + _interactions(fit)


def _interactions(fit: Fit) -> list[str]:
    """Without this, a term that is part of an interaction would be read as holding for everyone."""
    design = fit.model._records.design
    products = [
        printable(term) for term, own in design.terms.items() if any(len(design.columns[j]) > 1 for j in own)
    ]
    text = (
        f"Mind the interaction in {listed(products, most=4)}: the ratio of one of its parts holds only where the "
        "others are 0 or at their reference level, and its own ratio is what that one is multiplied by elsewhere."
    )
    return [text] * bool(products)


def _comparisons(fit: Fit) -> dict[str, str]:
    """What each term's ratio compares."""
    design = fit.model._records.design
    words = {name: name for name in design.names}
    for coding in design.codings:
        if coding.levels is None:
            words[coding.name] = f"each unit more of {coding.name}"
        else:
            reference, *others = coding.levels
            words |= {
                f"{coding.name}[{own}]": f"{coding.name} “{own}” against “{reference}”" for own in others
            }
    for walk, columns in design.walks.items():
        words |= {
            design.names[j]: f"{words.get(walk, walk)} in the time {design.periods[j].label}" for j in columns
        }
    return {name: printable(words[name]) for name in design.names}


def heterogeneity_cells(fit: Fit, table: pd.DataFrame, level: float) -> Cells:
    names = {"variance": f"variance of {fit.model._shared()[0].variance_of}", "kendall_tau": "Kendall's tau"}
    if several := bool(fit.model._records.levels):
        del names["variance"]
    rows = [
        [
            f"{printable(group)}: " * several + names.get(name, name.replace("_", " ")),
            figure(estimate),
            interval(*ends),
        ]
        for (group, name), estimate, *ends in table.itertuples()
    ]
    return [["", "estimate", f"{100 * level:g}% interval"], *rows]


def parameter_cells(table: pd.DataFrame, level: float) -> Cells:
    """Of a parametric baseline."""
    rows = [
        [
            printable(", ".join(map(str, name)) if isinstance(name, tuple) else name),
            figure(estimate),
            interval(*ends),
        ]
        for name, estimate, _, *ends in table.itertuples()
    ]
    return [["parameter", "estimate", f"{100 * level:g}% interval"], *rows]


def heterogeneity_sentence(fit: Fit, table: pd.DataFrame, level: float) -> str:
    """About the fit's own group."""
    model = fit.model
    estimate, lower, upper = table.loc[[(model._shared()[1].name, "median_hazard_ratio")]].to_numpy()[0]
    ends, what = interval(lower, upper), "ratio for that covariate" if model._slope else model.baseline._scale
    alike = " and alike at the other levels" * bool(model._records.levels and not model._slope)
    return (
        f"Of two groups picked at random{alike}, the one with the higher {what} typically has "
        f"{figure(estimate)} times the other's, for like subjects"
        f"{f' ({100 * level:g}% interval: {ends})' if ends else ''}."
    )


def group_cells(table: pd.DataFrame, level: float) -> Cells:
    """Rows of a ranking's table."""
    ends = f"{100 * level:g}% interval"
    header = [
        printable(table.index.name),
        "rank",
        ends,
        "subjects",
        "events",
        "ratio",
        ends,
        "flag",
    ]
    rows: Any = table.itertuples()
    return [header] + [
        [
            *(printable(row.Index), f"{row.rank:,}", f"{row.rank_lower:,} to {row.rank_upper:,}"),
            *(f"{row.subjects:,.10g}", f"{row.events:,.10g}"),
            *(figure(row.ratio), interval(row.lower, row.upper), row.flag),
        ]
        for row in rows
    ]


def gain_sentences(ranking: Ranking, excess: pd.DataFrame, horizon: float) -> list[str]:
    """What the groups that are flagged as worse lose, and which of them lose most."""
    desirable = ranking._result.model.desirable
    losses = excess["excess"][(ranking.table["flag"] == "worse").to_numpy()] * (-1 if desirable else 1)
    if losses.empty:
        return []
    largest = [f"{printable(label)} ({loss:,.1f})" for label, loss in losses.nlargest(3).items()]
    text = (
        f"By time {horizon:g}, about {counted(round(losses.sum()), 'subject')} {'fewer' if desirable else 'more'} "
        f"would have the event in the {counted(len(losses), 'group')} flagged as worse than at the median group's "
        "hazard. That is the most that visits could gain"
    )
    return [f"{text}, and most of all in {listed(largest)}." if len(losses) > 1 else f"{text}."]

"""A fit's findings as text for a terminal."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from bayesfrail.analysis.ranking import Ranking
from bayesfrail.results.posterior import Posterior
from bayesfrail.runtime.wording import figure, listed, printable, wrapped

#: How many groups are shown at each end of a ranking.
_AT_EACH_END = 5


def findings(post: Posterior, ranking: Ranking | None) -> str:
    parts = [_ratios(post)] * bool(len(post.summary()))
    if ranking is not None:
        parts += [_heterogeneity(post), _ends(post, ranking)]
    return "\n\n".join(
        [*parts, _section("Convergence", wrapped(f"{post.diagnostics().verdict} Seed: {post.seed}."))]
    )


def written(folder: Path, names: Sequence[str], possible: Sequence[str] = ()) -> str:
    """Which files were written, and which of the `possible` others are left over from before."""
    stale = [name for name in possible if name not in names and (folder / name).exists()]
    text = f"Wrote {listed(names)} to {printable(folder)}."
    return wrapped(
        f"{text} Left from an earlier run, and not about this fit: {listed(stale)}." if stale else text
    )


def _section(title: str, *paragraphs: str) -> str:
    return "\n".join([title, "-" * len(title), *paragraphs])


def _columns(rows: Sequence[Sequence[str]]) -> str:
    """Rows of cells, the first of each flush left and the rest flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    )


def _interval(row: pd.Series) -> str:
    return f"{figure(row['lower'])} to {figure(row['upper'])}"


def _ratios(post: Posterior) -> str:
    rows = [
        [printable(term), figure(row["ratio"]), _interval(row), f"{row['prob_positive']:.3f}"]
        for term, row in post.summary().iterrows()
    ]
    within = ", between subjects of one group" * bool(post.model.frailty)
    title = f"{post.model.baseline._ratio.capitalize()}s{within}"
    return _section(title, _columns([["term", "ratio", "95% interval", "P(ratio > 1)"], *rows]))


def _heterogeneity(post: Posterior) -> str:
    table, law = post.heterogeneity().droplevel("group"), post.model._shared()[0]
    names = {"variance": f"variance of {law.variance_of}", "kendall_tau": "Kendall's tau"}
    rows = [
        [names.get(str(name), str(name).replace("_", " ")), figure(row["estimate"]), _interval(row)]
        for name, row in table.iterrows()
    ]
    reading = (
        f"Of two groups picked at random, the one with the higher {post.model.baseline._scale} typically has "
        f"{figure(table['estimate']['median_hazard_ratio'])} times the other's, for like subjects."
    )
    return _section(
        "How much the groups differ", _columns([["", "median", "95% interval"], *rows]), wrapped(reading)
    )


def _ends(post: Posterior, ranking: Ranking) -> str:
    table = ranking.table
    header = [printable(table.index.name), "rank", "95% interval", "subjects", "events", "expected", "ratio"]
    header += ["95% interval", "flag"]

    def cells(part: pd.DataFrame) -> list[list[str]]:
        return [
            [
                *(printable(label), str(row["rank"]), f"{row['rank_lower']} to {row['rank_upper']}"),
                *(f"{row['subjects']:,}", f"{row['events']:,}", f"{row['expected']:,.1f}"),
                *(figure(row["ratio"]), _interval(row), row["flag"]),
            ]
            for label, row in part.iterrows()
        ]

    rows = cells(table)
    if len(table) > 2 * _AT_EACH_END:
        rows = [
            *cells(table.head(_AT_EACH_END)),
            ["...", *[""] * (len(header) - 1)],
            *cells(table.tail(_AT_EACH_END)),
        ]
    return _section("Ranking, worst first", _columns([header, *rows]), *map(wrapped, table.attrs["notes"]))

"""The phrases that messages and printouts are made of."""

import difflib
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence

WIDTH = 100


def printable(value: object) -> str:
    """A user's text with control characters spelt out, so that it cannot steer a terminal."""
    return "".join(
        character.encode("unicode_escape").decode()
        if unicodedata.category(character) in ("Cc", "Cf", "Cs", "Zl", "Zp")
        else character
        for character in str(value)
    )


def quoted(value: object) -> str:
    """Text in quotes, anything else bare."""
    return f"'{printable(value)}'" if isinstance(value, str) else printable(value)


def counted(number: float, singular: str, plural: str | None = None) -> str:
    """'1 row', '5,326 rows'."""
    return f"{number:,.10g} {singular if number == 1 else plural or singular + 's'}"


def listed(items: Iterable[str], most: int = 8, last: str = "and") -> str:
    """'a, b and c', or 'a, b and 12 more' past `most` items."""
    words = list(items)
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most:,} more"
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else "".join(words)


def suggestion(name: object, known: Iterable[object], plural: str) -> str:
    """Sentences that offer the known name nearest to a misspelt one, and list the known names."""
    names: Sequence[str] = [str(item) for item in known]
    if not names:
        return f"There are no {plural}."
    folded = {item.strip().casefold(): item for item in names}
    nearest = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1)
    guess = f"Did you mean {quoted(folded[nearest[0]])}? " if nearest else ""
    return f"{guess}The {plural} are {listed(map(quoted, names), most=25)}."


def wrapped(text: str, indent: str = "", first: str | None = None) -> str:
    """A paragraph folded to the width of a terminal."""
    return textwrap.fill(
        text,
        WIDTH,
        initial_indent=indent if first is None else first,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def labelled(lines: Iterable[tuple[str, str]]) -> str:
    """Paragraphs, each beside its label."""
    pairs = list(lines)
    margin = max(len(label) for label, _ in pairs) + 2
    return "\n".join(wrapped(text, " " * margin, label.ljust(margin)) for label, text in pairs)


def figure(value: float) -> str:
    """A ratio or a variance for reading: two decimals, and more where they are needed to see it."""
    if 0.1 <= abs(value) < 1000 and (abs(value - 1) >= 0.01 or value == 1):
        return f"{value:.2f}"
    return f"{value:.4f}" if abs(value - 1) < 0.01 else f"{value:#.2g}"


def readable(value: float, digits: int = 3) -> str:
    """With an exponent only if it needs one. pandas would give one to a whole column for the sake of one cell."""
    return f"{value:.{digits}{'f' if value == 0 or 10**-digits <= abs(value) < 1e6 else 'e'}}"

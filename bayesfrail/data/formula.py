"""A formula's text to its parts: outcome, covariates, strata, offsets and group."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass

import formulaic  # type: ignore[import-untyped]
from formulaic.errors import FormulaicError  # type: ignore[import-untyped]

from bayesfrail.data.expansion import check_expansion
from bayesfrail.data.expressions import Expression
from bayesfrail.runtime.errors import FormulaError
from bayesfrail.runtime.wording import quoted

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<name>`[^`]+`|[^\W\d][\w.]*)
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)
      | (?P<sign>%in%|\*\*|[=!<>]=|&&|\|\||[-+*/^:~()\[\],<>=&|!])
    )""",
    re.VERBOSE,
)
#: R's spellings, in Python. Words, unlike Python's `&` and `|`, bind as loosely as R's signs do.
_SIGNS = {"^": "**", "%in%": "in", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
_WORDS = ("True", "False", "in", "not", "and", "or")
_PYTHON = _SIGNS | {"TRUE": "True", "FALSE": "False"} | {word: word for word in _WORDS}
#: Formulaic expands (a + b)^n by trying every product of n terms, which soon takes hours.
_HIGHEST_ORDER = 4
_SPECIALS = ("strata", "offset", "frailty", "cluster")
_EXAMPLE = '"Surv(time, status) ~ age + (1 | herd)"'


@dataclass(frozen=True)
class Variable:
    """One ingredient of the covariate terms. `C(x, ref=)` forces a factor and may name its reference."""

    expression: Expression
    is_factor: bool = False
    reference: object = None


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `terms` are products of `variables`, given by position."""

    start: Expression | None
    stop: Expression
    event: Expression
    variables: tuple[Variable, ...]
    terms: tuple[tuple[int, ...], ...]
    strata: tuple[Expression, ...]
    offsets: tuple[Expression, ...]
    group: str | None
    #: The frailty law that the group term means in R.
    law: str | None
    cluster: str | None

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns used outside the event."""
        parts = (self.start, self.stop, *(v.expression for v in self.variables), *self.strata, *self.offsets)
        names = [name for part in parts if part for name in part.columns]
        return tuple(dict.fromkeys(names + [name for name in (self.group, self.cluster) if name]))


@dataclass(frozen=True)
class _Token:
    kind: str
    text: str
    begin: int
    end: int

    @property
    def name(self) -> str:
        return self.text.strip("`")


type _Tokens = list[_Token]


def parse(text: object) -> Formula:
    """Read a formula written as for R's `survival` and `lme4`."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text, such as {_EXAMPLE}; it comes before the data.")
    try:
        return _Parser(text).formula()
    except RecursionError:
        raise FormulaError("The formula is nested too deeply. Make its columns beforehand.") from None


def _tokens(text: str) -> Iterator[_Token]:
    position, depth = 0, 0
    while text[position:].strip():
        match = _TOKEN.match(text, position)
        if match is None:
            raise FormulaError(
                f"Cannot read the formula from {quoted(text[position:].strip())} on. Name each column, and "
                "put backticks around a name with spaces or signs: `age (days)`."
            )
        kind = str(match.lastgroup)
        token = _Token(kind, match[kind], *match.span(kind))
        depth += _nesting(token)
        if depth < 0:
            break
        yield token
        position = match.end()
    if depth:
        raise FormulaError(f"The brackets in the formula {quoted(text)} do not match.")


def _nesting(token: _Token) -> int:
    return (token.text in ("(", "[")) - (token.text in (")", "]"))


def _split(tokens: _Tokens, sign: str) -> list[_Tokens]:
    """The runs of tokens between the occurrences of `sign` outside all brackets."""
    runs: list[_Tokens] = [[]]
    depth = 0
    for token in tokens:
        depth += _nesting(token)
        if depth == 0 and token.text == sign:
            runs.append([])
        else:
            runs[-1].append(token)
    return runs


def _closing(tokens: _Tokens, opening: int) -> int:
    depth = 0
    for position in range(opening, len(tokens)):
        depth += _nesting(tokens[position])
        if depth == 0:
            break
    return position


def _called(tokens: _Tokens) -> str | None:
    """The function's name, if the tokens are exactly one call."""
    is_call = len(tokens) > 2 and tokens[0].kind == "name" and tokens[1].text == "("
    return tokens[0].text if is_call and _closing(tokens, 1) == len(tokens) - 1 else None


def _arguments(call: _Tokens) -> list[_Tokens]:
    return _split(call[2:-1], ",")


def _is_group(tokens: _Tokens) -> bool:
    bracketed = bool(tokens) and tokens[0].text == "(" and _closing(tokens, 0) == len(tokens) - 1
    return bracketed and len(_split(tokens[1:-1], "|")) > 1


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.variables: dict[tuple[str, ...], Variable] = {}

    def formula(self) -> Formula:
        sides = _split(list(_tokens(self.text)), "~")
        if len(sides) != 2 or not sides[1]:
            raise FormulaError(
                f"A formula has an outcome, one ~ and its terms, as in {_EXAMPLE}; write ~ 1 for no "
                f"terms. Found {quoted(self.text)}."
            )
        start, stop, event = self._outcome(sides[0])
        special: dict[str, list[_Tokens]] = {name: [] for name in (*_SPECIALS, "|")}
        algebra = []
        for term in _split(sides[1], "+"):
            term, *removed = _split(term, "-")
            kind = "|" if _is_group(term) else _called(term)
            if kind in special:
                special[kind].append(term)
            algebra.append(
                " - ".join(["1" if kind in special else self._algebra(term), *map(self._algebra, removed)])
            )
        groups = [(self._grouped_by(term), "lognormal") for term in special["|"]]
        groups += [(self._column_in(term), "gamma") for term in special["frailty"]]
        clusters = [self._column_in(term) for term in special["cluster"]]
        if len(groups) + len(clusters) > 1:
            raise FormulaError(
                "A formula takes one grouping term: (1 | g), frailty(g) or cluster(g). Keep one, and enter "
                "the others as C(g) or strata(g)."
            )
        variables, terms = self._terms(" + ".join(algebra))
        return Formula(
            start,
            stop,
            event,
            variables,
            terms,
            strata=self._distinct([part for term in special["strata"] for part in _arguments(term)]),
            offsets=self._distinct([term[2:-1] for term in special["offset"]]),
            group=groups[0][0] if groups else None,
            law=groups[0][1] if groups else None,
            cluster=clusters[0] if clusters else None,
        )

    def _distinct(self, parts: list[_Tokens]) -> tuple[Expression, ...]:
        """A term written twice counts once, as in R."""
        return tuple({ast.dump(e.tree): e for e in map(self._expression, parts)}.values())

    def _source(self, tokens: _Tokens) -> str:
        if len(tokens) == 1 and tokens[0].kind == "name":
            return tokens[0].name
        return self.text[tokens[0].begin : tokens[-1].end] if tokens else ""

    def _outcome(self, tokens: _Tokens) -> tuple[Expression | None, Expression, Expression]:
        parts = _arguments(tokens) if _called(tokens) == "Surv" else []
        if len(parts) not in (2, 3) or any(len(_split(part, "=")) > 1 for part in parts):
            hint = " To test a value write two signs: status == 2." * any(t.text == "=" for t in tokens)
            raise FormulaError(
                "The left of the formula must be Surv(time, event) or Surv(start, stop, event), not "
                f"{quoted(self._source(tokens))}.{hint}"
            )
        *start, stop, event = map(self._expression, parts)
        return (start[0] if start else None), stop, event

    def _grouped_by(self, term: _Tokens) -> str:
        effect, group, *others = _split(term[1:-1], "|")
        if others or self._source(effect) != "1" or [token.kind for token in group] != ["name"]:
            raise FormulaError(
                f"A group's frailty is written (1 | column), not {quoted(self._source(term))}. To group by "
                "several columns at once, join them into one beforehand."
            )
        return group[0].name

    def _column_in(self, call: _Tokens) -> str:
        if [token.kind for token in call[2:-1]] != ["name"]:
            raise FormulaError(
                f"{call[0].text}() takes the name of one column, not {quoted(self._source(call[2:-1]))}. "
                'The law of a frailty is chosen outside the formula, with frailty="gamma" or "lognormal".'
            )
        return call[2].name

    def _algebra(self, tokens: _Tokens) -> str:
        """The tokens with a placeholder for each variable, which is all that formulaic gets to see."""
        words, position = [], 0
        while position < len(tokens):
            token, end = tokens[position], position
            opens = [t.text for t in tokens[position + 1 : position + 2]] == ["("]
            if token.kind == "name":
                end = _closing(tokens, position + 1) if opens else position
                words.append(self._placeholder(tokens[position : end + 1]))
            elif token.kind == "number" or token.text in ("+", "-", "*", "/", ":", "^", "**", "(", ")"):
                words.append("**" if token.text == "^" else token.text)
            else:
                raise FormulaError(
                    f"Cannot use {quoted(token.text)} among the terms in {quoted(self._source(tokens))}. A "
                    "group is a term of its own, + (1 | herd), and a computed column goes in I(): I(age > 5)."
                )
            position = end + 1
        return " ".join(words)

    def _placeholder(self, tokens: _Tokens) -> str:
        function = _called(tokens)
        if function in _SPECIALS:
            raise FormulaError(
                f"{quoted(self._source(tokens))} must be a term of its own, added with +. For an effect that "
                "differs between strata, write x:C(g) + strata(g)."
            )
        key = tuple(token.name for token in tokens)
        if key not in self.variables:
            is_factor = function in ("C", "factor")
            self.variables[key] = self._factor(tokens) if is_factor else Variable(self._expression(tokens))
        return f"v{list(self.variables).index(key)}"

    def _factor(self, call: _Tokens) -> Variable:
        column, *options = _arguments(call)
        reference = None
        for option in options:
            try:
                if len(options) > 1 or [token.text for token in option[:2]] != ["ref", "="]:
                    raise ValueError
                reference = ast.literal_eval(self._tree(option[2:]))
            except (ValueError, TypeError):
                raise FormulaError(
                    'A factor is written C(column) or C(column, ref="level"), not '
                    f"{quoted(self._source(call))}."
                ) from None
        return Variable(self._expression(column), True, reference)

    def _terms(self, algebra: str) -> tuple[tuple[Variable, ...], tuple[tuple[int, ...], ...]]:
        problem = FormulaError(
            f"Cannot read the terms of {quoted(self.text)}. Join them with +, write interactions as a:b or "
            "a*b, and arithmetic as I(2 * x)."
        )
        if re.search(r"v\d+ \*\*", algebra):
            raise FormulaError(
                f"In {quoted(self.text)}, write a power as I(x^2): x^2 alone means x, as in R."
            )
        orders = re.findall(r"\*\* (\S+)", algebra)
        if not all(order in map(str, range(1, _HIGHEST_ORDER + 1)) for order in orders):
            raise FormulaError(
                f"In {quoted(self.text)}, the n of (a + b)^n must be a whole number from 1 to "
                f"{_HIGHEST_ORDER}. Write higher interactions with *, and powers as I(x^2)."
            )
        if re.search(r"(^|\+ )(\+|$)", algebra):
            raise problem
        check_expansion(algebra)
        try:
            products = [
                [factor.expr for factor in term.factors]
                for term in formulaic.SimpleFormula(formulaic.Formula(algebra))
            ]
        except (FormulaicError, TypeError, ValueError):
            raise problem from None
        # The baseline is the intercept, whatever the formula says of one.
        products = [product for product in products if product != ["1"]]
        used = list(dict.fromkeys(name for product in products for name in product))
        if not all(name.startswith("v") for name in used):
            raise problem
        variables = list(self.variables.values())
        terms = tuple(tuple(map(used.index, product)) for product in products)
        return tuple(variables[int(name[1:])] for name in used), terms

    def _expression(self, tokens: _Tokens) -> Expression:
        return Expression(self._source(tokens), self._tree(tokens))

    def _tree(self, tokens: _Tokens) -> ast.expr:
        """Python's syntax tree for the tokens. Names go through placeholders: a column may be `class`."""
        if not tokens:
            raise FormulaError(
                f"A column's name is missing between brackets or commas in {quoted(self.text)}."
            )
        words: list[str] = []
        names: dict[str, str] = {}
        for token, following in zip(tokens, [*(t.text for t in tokens[1:]), ""], strict=False):
            if token.kind == "text":
                words.append(repr(token.text[1:-1]))
            elif token.kind != "name" or token.text in _PYTHON or following == "=":
                words.append(_PYTHON.get(token.text, token.text))
            elif token.text != "c" or following != "(":
                words.append(f"v{len(names)}")
                names[words[-1]] = token.name.removeprefix("np.") if following == "(" else token.name
        try:
            tree = ast.parse(" ".join(words), mode="eval").body
        except (SyntaxError, ValueError, MemoryError):
            raise FormulaError(
                f"Cannot read {quoted(self._source(tokens))} in the formula {quoted(self.text)}. Put "
                "backticks around a name with spaces or signs: `age (days)`."
            ) from None
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = names[node.id]
        return tree

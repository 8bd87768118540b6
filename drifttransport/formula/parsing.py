"""Split a formula into its parts, parse each with patsy, and catch misread operators."""

import ast
import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import patsy
from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula

from ..exceptions import FormulaError
from ..findings.base import Finding
from ..findings.data import NestedNumbers
from .columns import MAX_COLUMNS
from .dialect import CLUSTERS, POWERS

SHAPE = "outcome ~ treatment | covariates [| drift terms]"
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


#: Patsy code, or the names of columns to take as they stand.
Part = str | tuple[str, ...]


class Expression(str):
    """A part that is Python code, in which operators are arithmetic."""


@dataclass(frozen=True)
class Formula:
    """The parts of a model.

    ``drift_intercept`` applies only to a tuple of names. With an ``event``, the ``outcome`` is
    the time to it.
    """

    outcome: Part
    treatment: Part
    covariates: Part
    drift: Part
    drift_intercept: bool = True
    event: Part | None = None


def _fail(problem: str, formula: str, at: int) -> FormulaError:
    line = formula.replace("\n", " ")
    return FormulaError(f"{problem}; write {SHAPE!r}.\n    {line}\n    {' ' * at}^")


def _after_quote(formula: str, start: int) -> int:
    """The position just past the quoted text that opens at ``start``."""
    quote = formula[start]
    if formula.startswith(quote * 3, start):
        quote *= 3
    i = start + len(quote)
    while i < len(formula):
        if formula.startswith(quote, i):
            return i + len(quote)
        i += 2 if formula[i] == "\\" else 1
    raise _fail("This quote is never closed", formula, start)


def _separators(formula: str) -> list[int]:
    """Positions of each ``~`` and ``|`` outside brackets and quotes."""
    found: list[int] = []
    opened: list[int] = []
    i = 0
    while i < len(formula):
        char = formula[i]
        if char in "'\"":
            i = _after_quote(formula, i)
            continue
        if char in _CLOSERS:
            opened.append(i)
        elif char in _CLOSERS.values():
            if not opened or _CLOSERS[formula[opened[-1]]] != char:
                raise _fail("This bracket matches no other", formula, i)
            opened.pop()
        elif char in "~|" and not opened:
            found.append(i)
        i += 1
    if opened:
        raise _fail("This bracket is never closed", formula, opened[-1])
    return found


def split_formula(formula: Any) -> Formula:
    """Split ``outcome ~ treatment | covariates [| drift terms]``."""
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be a string, {SHAPE!r}; got {type(formula)}.")
    cuts = _separators(formula)
    for position, cut in enumerate(cuts):
        if position > 2 or formula[cut] != "~||"[position]:
            raise _fail(f"This {formula[cut]!r} is out of place", formula, cut)
    if not cuts:
        raise _fail("The formula has no '~'", formula, len(formula))
    if len(cuts) == 1:
        raise _fail("The formula has no covariates (use '| 1' for none)", formula, len(formula))
    parts = []
    for start, stop in zip([-1, *cuts], [*cuts, len(formula)], strict=True):
        parts.append(formula[start + 1 : stop].strip())
        if not parts[-1] and start >= 0:  # a design may have no outcome yet
            raise _fail("A part of the formula is empty", formula, start + 1)
    outcome, event = _split_outcome(parts[0].replace("\n", " "))
    return Formula(outcome, treatment=parts[1], covariates=parts[2], drift=parts[-1], event=event)


def _split_outcome(code: str) -> tuple[Expression, Expression | None]:
    """The outcome alone, or the time and event of ``Surv(time, event)``."""
    code = code.removeprefix("survival::")
    if not re.match(r"Surv\s*\(", code):
        return Expression(code), None
    try:
        call = ast.parse(code, mode="eval").body
    except SyntaxError:
        call = None
    if isinstance(call, ast.Call) and isinstance(call.func, ast.Name):
        given = {keyword.arg: keyword.value for keyword in call.keywords}
        if getattr(given.get("type"), "value", None) == "right":
            del given["type"]
        free = [name for name in ("time", "event") if name not in given]
        if len(call.args) == len(free) and set(given) <= {"time", "event"}:
            given.update(zip(free, call.args, strict=True))
            time = ast.get_source_segment(code, given["time"])
            event = ast.get_source_segment(code, given["event"])
            return Expression(time), Expression(event)
    raise FormulaError(
        f"Cannot read {code!r}. Write Surv(time, event), with each a column or a Python "
        "expression. Only right censoring is supported: no late entry, start and stop times or "
        "intervals."
    )


def _most_terms(node: Any) -> int:
    """An upper limit on a parse tree's terms, found without expanding them."""
    counts = [_most_terms(child) for child in node.args]
    if len(counts) < 2:
        return counts[0] if counts else 1
    left, right = counts
    if node.type == "**" and node.args[1].type == "NUMBER":
        power = min(float(node.args[1].token.extra), left, 64)
        return sum(math.comb(left, k) for k in range(1, int(power) + 1))
    by_operator = {"*": left + right + left * right, ":": left * right, "-": left}
    return by_operator.get(node.type, left + right)


def _hint(code: str) -> str:
    quoted = re.search("`(.+?)`", code)
    if quoted:
        return f"Write {quoted[0]} as Q({quoted[1]!r})."
    if "|" in code:
        return f"Random effects are not supported. {CLUSTERS}"
    if "^" in code:
        return POWERS
    return "Arithmetic goes inside I(), as in I(age - 50)."


def _check_r_habits(code: str) -> None:
    if code == ".":
        raise FormulaError(
            "'.' for all other columns is not supported, since it would take in identifiers and "
            "variables measured after treatment. Name the covariates, or join a list of them "
            "with ' + '.join(names)."
        )
    if any(code[cut] == "|" for cut in _separators(code)):
        raise FormulaError(
            f"Random effects such as ({code}) are not supported. {CLUSTERS} For a logical or, "
            "write I(a | b)."
        )


def suspect_operators(part: Part, categorical: Collection[str]) -> list[Finding]:
    divides = isinstance(part, str) and "/" in part
    return ratio_notes(parse_formula(part), categorical) if divides else []


@lru_cache(maxsize=16, typed=True)  # patsy's time grows as the square of the terms
def parse_terms(part: Part) -> tuple[Any, ...]:
    """Patsy's terms for one part, with the intercept unless the code removes it."""
    if isinstance(part, tuple):
        terms = [patsy.Term([patsy.LookupFactor(name)]) for name in part]
        return patsy.INTERCEPT, *terms
    try:
        if isinstance(part, Expression):
            return (patsy.Term([patsy.EvalFactor(str(part))]),)
        tree = parse_formula(part)
        if _most_terms(tree) > 10 * MAX_COLUMNS:
            raise FormulaError(
                f"{part!r} expands past the limit of {MAX_COLUMNS:,} columns. "
                "Ask for fewer interactions."
            )
        description = patsy.ModelDesc.from_formula(tree)
        for term in description.rhs_termlist:
            for factor in term.factors:
                _check_r_habits(factor.code)
        check_operators(tree)
    except patsy.PatsyError as error:
        raise FormulaError(f"Cannot parse {part!r}: {error}\n{_hint(part)}") from None
    except RecursionError:
        raise FormulaError(
            "The formula has more terms than patsy can parse. Pass the columns to the "
            "array constructor, DriftTransport(endog, treatment, exog, source)."
        ) from None
    if description.lhs_termlist:
        raise FormulaError(f"{part!r} must be terms only, with nothing before a '~'.")
    return tuple(description.rhs_termlist)


def _operations(tree: Any, kinds: Collection[str]) -> Iterator[tuple[Any, str]]:
    """Binary nodes of those kinds, with their text."""
    stack = [tree]
    while stack:
        node = stack.pop()
        stack += node.args
        if node.type in kinds and len(node.args) == 2:
            text = node.origin.relevant_code()
            unopened = text.count(")") - text.count("(")
            yield node, "(" * unopened + text


def _terms(node: Any) -> set[Any]:
    return set(Evaluator().eval(node).terms)


def _changes_nothing(node: Any) -> bool:
    left, right = node.args
    if node.type == "-":
        removed = _terms(right)
        return bool(removed) and removed.isdisjoint(_terms(left))
    if node.type == "**":
        return right.type == "NUMBER" and _terms(node) == _terms(left)
    sides = [_terms(left), _terms(right)]
    return all(sides) and _terms(node) in sides


def check_operators(tree: Any) -> None:
    """Refuse an operation that changes nothing, such as ``x ** 2``, ``x * x`` or ``a - b``."""
    for node, text in _operations(tree, ("**", "*", ":", "/", "-")):
        if not _changes_nothing(node):
            continue
        left, right = node.args
        if node.type == "-" and left.type == "+" and text[0] != "(":  # a - b, in x + a - b
            text = f"{left.args[-1].origin.relevant_code()} - {right.origin.relevant_code()}"
        arithmetic = text.replace(":", " * ") if node.type == ":" else text
        raise FormulaError(
            f"In {text!r}, {node.type!r} combines terms and so does nothing. For arithmetic "
            f"write I({arithmetic}); otherwise remove it."
        )


def _factor_names(node: Any) -> set[str]:
    return {factor.name() for term in _terms(node) for factor in term.factors}


def ratio_notes(tree: Any, categorical: Collection[str]) -> list[Finding]:
    """Warn of ``a / b`` between numbers: nesting is for factors."""
    return [
        NestedNumbers(text)
        for node, text in _operations(tree, ("/",))
        if _factor_names(node).isdisjoint(categorical)
    ]

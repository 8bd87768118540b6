"""Catch formula operators that were meant as arithmetic, which patsy would read silently."""

from collections.abc import Collection, Iterator
from typing import Any

from patsy.desc import Evaluator

from ..exceptions import FormulaError, FormulaWarning, Note


def _operations(tree: Any, kinds: Collection[str]) -> Iterator[tuple[Any, str]]:
    """Binary nodes of those kinds, with their text."""
    stack = [tree]
    while stack:
        node = stack.pop()
        stack += node.args
        if node.type in kinds and len(node.args) == 2:
            text = node.origin.relevant_code()
            yield node, "(" * (text.count(")") - text.count("(")) + text


def _terms(node: Any) -> set[Any]:
    return set(Evaluator().eval(node).terms)


def check_operators(tree: Any) -> None:
    """Refuse an operation that changes nothing, such as ``x ** 2``, ``x * x`` or ``a - b``."""
    for node, text in _operations(tree, ("**", "*", ":", "/", "-")):
        left, right = node.args
        if node.type == "-":
            idle = bool(_terms(right)) and not _terms(right) & _terms(left)
        elif node.type == "**":
            idle = right.type == "NUMBER" and _terms(node) == _terms(left)
        else:
            sides = _terms(left), _terms(right)
            idle = all(sides) and _terms(node) in sides
        if idle:
            raise FormulaError(
                f"In {text!r}, {node.type!r} combines terms and so does nothing. For arithmetic "
                f"write I({text.replace(':', ' * ') if node.type == ':' else text}); otherwise "
                "remove it."
            )


def ratio_notes(tree: Any, categorical: Collection[str]) -> list[Note]:
    """Warn of ``a / b`` between numbers: nesting is for factors."""
    return [
        Note(
            f"{text!r} nests terms, giving a + a:b for a / b; it does not divide. For the ratio "
            f"write I({text}); otherwise write the terms out.",
            FormulaWarning,
        )
        for node, text in _operations(tree, ("/",))
        if not any(f.name() in categorical for term in _terms(node) for f in term.factors)
    ]

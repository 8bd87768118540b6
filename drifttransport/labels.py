"""The user's text for columns, terms and values, and plain English where there is none."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from .source import ARMS, TREATED

_NAME = r"""Q\((?:'[^']*'|"[^"]*")\)|[^\W\d][\w.]*"""
_STRING = r"""'[^']*'|"[^"]*\""""
_TOKEN = re.compile(rf"(?P<name>{_NAME})(?![\w.(])|{_STRING}|\d[\w.]*|np\.|[^\W\d][\w.]*")
_LEVEL = re.compile(r"(?P<term>.+?)\[(?:T\.)?(?P<level>.*)\]")
_EQUALS = re.compile(rf"(?P<column>{_NAME})\s*==?\s*(?P<value>{_STRING}|[\w.+-]+)")
_CODED = re.compile(rf"(?:C|factor|as\.factor)\((?P<column>{_NAME})\s*(?:,.*)?\)")
_OPERATORS = {"==": "=", "!=": "≠", ">=": "≥", "<=": "≤", "&": "and", "|": "or"}
_OPERATOR = re.compile(r"\s*(==|!=|>=|<=|[<>&|])\s*")


def _key(value: Any) -> str:
    """The same for 1, 1.0, "1" and True, as files and formulas write one code in all those ways."""
    text = str(value)
    text = {"True": "1", "False": "0"}.get(text, text)
    return text.removesuffix(".0") if re.fullmatch(r"-?\d+\.0", text) else text


def _unquoted(name: str) -> str:
    if name.startswith("Q("):
        return name[3:-2]
    return name[1:-1] if name[:1] in "'\"" else name


def _outer_split(code: str) -> list[str]:
    """The factors of an interaction."""
    parts = [""]
    depth = 0
    for character in code:
        depth += (character in "([") - (character in ")]")
        if character == ":" and depth <= 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def _mapping(given: Any, option: str, example: str) -> dict[Any, Any]:
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise ValueError(f"{option} must be a mapping, as in {example}; got {given!r}.")
    return {key: value for key, value in given.items() if value is not None}


@dataclass(frozen=True)
class Labels:
    """Text by column or term, and by column and value. The data's ``names`` are never parsed."""

    columns: Mapping[str, str] = field(default_factory=dict)
    values: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    names: frozenset[str] = frozenset()

    @classmethod
    def of(cls, labels: Any, value_labels: Any, names: Iterable[Any] = ()) -> "Labels":
        """From the user's mappings. Names that the model does not use are ignored."""
        columns = _mapping(labels, "labels", "{'age': 'Age, years'}")
        example = "{'treat': {0: 'Placebo', 1: 'Aspirin'}}"
        values = {}
        for column, own in _mapping(value_labels, "value_labels", example).items():
            texts = _mapping(own, f"value_labels[{column!r}]", "{0: 'Placebo', 1: 'Aspirin'}")
            values[str(column)] = {_key(value): str(text) for value, text in texts.items()}
        given = {str(name): str(text) for name, text in columns.items() if text != ""}
        return cls(given, values, frozenset(map(str, names)))

    def _given(self, code: str) -> str | None:
        squeezed = {"".join(name.split()): text for name, text in self.columns.items()}
        return self.columns.get(code) or squeezed.get("".join(code.split()))

    def _column_of(self, code: str) -> str:
        coded = _CODED.fullmatch(code)
        return _unquoted(coded["column"] if coded else code)

    def value(self, code: str, value: Any) -> str | None:
        """The label of one of a column's values, if it has one."""
        return self.values.get(self._column_of(code), {}).get(_key(value))

    def touches(self, code: str) -> bool:
        """Whether the user has a label for a term, or for a column or value in it."""
        return self.english(code) != Labels(names=self.names).english(code)

    def term(self, code: Any) -> str:
        """A term in `english` if a label bears on it, and otherwise as the user wrote it."""
        return self.english(code) if self.touches(str(code)) else str(code)

    def english(self, code: Any) -> str:
        """A term, or a column of its matrix, without the formula's notation."""
        code = str(code)
        given = self._given(code) or self._given(self._column_of(code))
        if given:
            return given
        if code in self.names:
            return code
        factors = _outer_split(code)
        if len(factors) > 1:
            return " × ".join(map(self.english, factors))
        level = _LEVEL.fullmatch(code)
        if level:
            return self._level(level["term"], level["level"])
        if code.startswith("I(") and code.endswith(")"):
            return self.english(code[2:-1])
        if _CODED.fullmatch(code):
            return self._column_of(code)
        equals = _EQUALS.fullmatch(code)
        if equals:
            return self.level(_unquoted(equals["column"]), _unquoted(equals["value"]))
        return self._expression(code)

    def _level(self, term: str, level: str) -> str:
        if level == "True" and self.value(term, 1) is None:
            return self.english(term)
        is_matrix = "(" in term and not (_CODED.fullmatch(term) or term.startswith(("Q(", "I(")))
        if is_matrix and level.isdigit() and "cut(" not in term:
            return f"{self.english(term)}, part {int(level) + 1}"
        return self.level(term, level)

    def level(self, code: str, value: Any) -> str:
        """A column and one of its values, as in ``"Sex: Female"`` or ``"stage = 2"``."""
        text = self.value(code, value)
        if text is None and not re.fullmatch(r"-?[\d.]+(e[-+]?\d+)?", str(value)):
            text = {"True": "yes", "False": "no"}.get(str(value), str(value))
        return f"{self.english(code)}: {text}" if text else f"{self.english(code)} = {_key(value)}"

    def _expression(self, code: str) -> str:
        """Labels go in last, so that nothing in them is read as notation."""
        texts: list[str] = []

        def held(found: re.Match[str]) -> str:
            token = found[0]
            if found["name"]:
                token = self._given(_unquoted(token)) or _unquoted(token)
            elif token.startswith("np."):
                token = token[3:]
            texts.append(token)
            return "\0"

        plain = _TOKEN.sub(held, code)
        plain = _OPERATOR.sub(lambda found: f" {_OPERATORS.get(found[1], found[1])} ", plain)
        first, *rest = plain.split("\0")
        whole = first + "".join(text + after for text, after in zip(texts, rest, strict=True))
        return re.sub(r"\s*\*\*\s*2\b(?!\.)", " squared", whole) if "**" in code else whole

    def event(self, code: str) -> str | None:
        """The label of what ``code`` marks with a 1, if there is one."""
        code = code[2:-1] if code.startswith("I(") and code.endswith(")") else code
        equals = _EQUALS.fullmatch(code)
        if equals is None:
            return self._given(code) or self._given(f"I({code})") or self.value(code, 1)
        given = self._given(code) or self._given(f"I({code})")
        return given or self.value(equals["column"], _unquoted(equals["value"]))

    def arm(self, column: str, arm: int, treated: str, control: str | None) -> str:
        """An arm's label; by default ``"Control"`` or ``"Treated"``."""
        if arm == TREATED:
            return self.value(column, treated) or ARMS[arm].capitalize()
        if control is not None:
            return self.value(column, control) or ARMS[arm].capitalize()
        texts = self.values.get(self._column_of(column), {})
        others = [text for value, text in texts.items() if value != _key(treated)]
        return others[0] if len(others) == 1 else self.value(column, 0) or ARMS[arm].capitalize()

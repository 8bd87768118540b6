"""What a factor's code means: patsy's names, R's names, and R's habits that need a remedy."""

import ast
import builtins
import inspect
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import patsy
import patsy.builtins

from ..exceptions import FormulaError
from .frames import decode
from .transforms import NaturalSpline, Polynomial

POWERS = "Write I(x ** 2) for a power, and (a + b) ** 2 for interactions."
CLUSTERS = "Pass clusters as groups=, or adjust for them with C()."
CONSTANTS = {"TRUE": True, "FALSE": False}
_DOTTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|\b(as\.factor|Boundary\.knots)\b""")
_FILL_GAPS = {"fillna", "combine_first", "nan_to_num"}
_TEST_FOR_GAPS = {"isna", "isnull", "isnan", "notna", "notnull"}
_FOR_GAPS = _FILL_GAPS | _TEST_FOR_GAPS
_REMEDIES = {
    "offset": "Offsets are not supported. Enter the variable as a covariate, or put it in the "
    "outcome, as in 'y - baseline ~' or 'events / years ~'.",
    "cbind": "The outcome is one value for each person. Give each person a row.",
    "cluster": CLUSTERS,
    "strata": "Adjust for the variable with C(). Only a survey's strata go in strata=.",
    "s": "For a smooth term write ns(x, df=4).",
    "rcs": "For a restricted cubic spline write ns(x, df=4).",
    "Surv": "Surv(time, event) must be the whole outcome.",
}


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _factor(x: Any, levels: Any = None) -> Any:
    return patsy.builtins.C(x, levels=levels)


def _relevel(x: Any, ref: Any) -> Any:
    return patsy.builtins.C(x, patsy.builtins.Treatment(ref))


def _combine(*values: Any) -> list[Any]:
    return list(values)


def _exclusive_or(left: Any, right: Any) -> Any:
    for side in (left, right):
        if np.ndim(side) == 0 or not np.isin(side, (0, 1)).all():
            raise ValueError(f"'^' is not a power in Python. {POWERS}")
    return left ^ right


def _count(x: Any) -> Any:
    dtype = getattr(x, "dtype", None)
    return x.astype("int64") if getattr(dtype, "kind", "") == "b" else x


def _negated(x: Any) -> Any:
    """A flag's opposite. Python's ``~`` would turn 0 and 1 into -1 and -2."""
    if not np.isin(x, (0, 1)).all():
        raise ValueError("only a flag of 0 and 1, or of True and False, can be negated")
    return x == 0


_R_FUNCTIONS = {
    **{name: getattr(np, name) for name in ("exp", "sqrt", "log2", "log10", "log1p")},
    "log": _log,
    "factor": _factor,
    "as_factor": _factor,
    "relevel": _relevel,
    "ifelse": np.where,
    "c": _combine,
    "poly": patsy.stateful_transform(Polynomial),
    "ns": patsy.stateful_transform(NaturalSpline),
}
#: What `rewrite` may call.
HELPERS = {"_exclusive_or": _exclusive_or, "_count": _count, "_negated": _negated}


def _without_dot(found: re.Match[str]) -> str:
    quoted, dotted = found.groups()
    return quoted if quoted else dotted.replace(".", "_")


def syntax(code: str) -> ast.Expression:
    plain = _DOTTED.sub(_without_dot, code)
    try:
        return ast.parse(plain.strip(), mode="eval")
    except SyntaxError:
        name = code.strip("` ")
        raise FormulaError(
            f"{code!r} is not a valid expression. If it is a column's name, write Q({name!r})."
        ) from None


def _our_function(name: str) -> Any:
    if name in _R_FUNCTIONS:
        return _R_FUNCTIONS[name]
    if hasattr(patsy.builtins, name):
        return getattr(patsy.builtins, name)
    return getattr(builtins, name, None)


def function(name: str, namespace: Mapping[str, Any]) -> Any:
    """What a called name means: the caller's, or else patsy's, R's or Python's; None if none."""
    ours = _our_function(name)
    theirs = namespace.get(name, None)
    if name in ("C", "I", "Q"):  # also a kernel's, a unit's or a query's usual name
        usable = inspect.isfunction(theirs)
    elif ours and theirs is getattr(math, name, None):  # math's functions take no columns
        usable = False
    else:
        usable = callable(theirs)
    if usable:
        return theirs
    if ours is None and name in _REMEDIES:
        raise FormulaError(f"The formula cannot use {name}() here. {_REMEDIES[name]}")
    return ours


def called(name: str) -> str:
    """A function's name in rewritten code, where no column or variable can hide it."""
    return f"_call_{name}"


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


class _Rewriter(ast.NodeTransformer):
    def __init__(self, objects: Mapping[str, Any], *, arithmetic: bool) -> None:
        self.objects = objects
        self.arithmetic = arithmetic

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if isinstance(node.func, ast.Name) and called(node.func.id) in self.objects:
            node.func.id = called(node.func.id)
        return self.generic_visit(node)

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        return ast.Constant(decode(node.value))  # as the columns' bytes are

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if self.arithmetic and isinstance(node.op, ast.Invert | ast.Not):
            return _call("_negated", node.operand)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitXor):
            return _call("_exclusive_or", node.left, node.right)
        if self.arithmetic and isinstance(node.op, ast.Add | ast.Sub):
            node.left = _call("_count", node.left)
            node.right = _call("_count", node.right)
        return node


def rewrite(tree: ast.Expression, objects: Mapping[str, Any], *, arithmetic: bool) -> str:
    """The code to run. With ``arithmetic``, booleans add up as in R, not as a logical or."""
    in_patsys_terms = isinstance(tree.body, ast.Call) and getattr(tree.body.func, "id", "") == "I"
    rewriter = _Rewriter(objects, arithmetic=arithmetic and not in_patsys_terms)
    return ast.unparse(rewriter.visit(tree))


def _name(call: ast.Call) -> str:
    if isinstance(call.func, ast.Attribute):
        return call.func.attr
    return getattr(call.func, "id", "")


def _calls(tree: ast.AST) -> list[ast.Call]:
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call)]


def _handles_gaps(call: ast.Call) -> bool:
    """Whether a call fills gaps or tests for them, with no comparison, which would hide one."""
    if _name(call) in ("where", "ifelse") and call.args:
        candidates = _calls(call.args[0])  # those in its condition
    else:
        candidates = [call]
    if not any(_name(candidate) in _FOR_GAPS for candidate in candidates):
        return False
    return not any(isinstance(node, ast.Compare) for node in ast.walk(call))


def read_as_columns(tree: ast.Expression, store: Callable[[str], bool]) -> None:
    """Read a call such as ``x.fillna(0)`` as a column, if ``store`` makes one of its code."""

    class Reader(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            if _handles_gaps(node):
                code = ast.unparse(node)
                if store(code):
                    return _call("Q", ast.Constant(code))
            return self.generic_visit(node)

    Reader().visit(tree)


def summarises(tree: ast.AST) -> bool:
    """Whether code that handles gaps calls anything that may read other rows, such as a mean."""
    by_row = {*_FOR_GAPS, "where", "ifelse", "Q", "I", "log", "log1p", "sqrt", "exp"}
    return any(_name(call) not in by_row for call in _calls(tree))


def may_overflow(tree: ast.AST) -> bool:
    """Whether code does anything that could make an integer larger."""
    enlarging = (ast.Add, ast.Sub, ast.Mult, ast.Pow, ast.LShift)
    if any(isinstance(node, enlarging) for node in ast.walk(tree)):
        return True
    harmless = {*patsy.builtins.__all__, *_R_FUNCTIONS, "np.log", "np.sqrt", "pd.cut"}
    return any(ast.unparse(call.func) not in harmless for call in _calls(tree))

"""Imports run down the package's layers, and never in a circle."""

import ast
import graphlib
import re
from pathlib import Path

import drifttransport as dt

PACKAGE = Path(dt.__file__).parent
# Each may import itself and those before it.
LAYERS = [
    *(
        "_version",
        "_utils.text",
        "exceptions",
        "_utils",
        "source",
        "labels",
        "plan",
        "findings",
        "formula",
        "data",
    ),
    *("nuisance", "estimation", "checks", "report", "methods.opening", "methods.bounds"),
    *("methods.effect", "methods.sensitivity", "methods.controls", "methods.combined", "methods"),
    *("construction", "model", "datasets", "simulation", "__init__", "example"),
]


def imports():
    """The modules that each imports, also inside functions and for type checking."""
    paths = {
        ".".join(p.relative_to(PACKAGE).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")
    }
    found = {}
    for module, path in paths.items():
        found[module] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = module.split(".")[: -node.level] + [node.module] * bool(node.module)
                for alias in node.names:
                    ends = ([alias.name], [alias.name, "__init__"], [], ["__init__"])
                    names = (".".join(base + end) for end in ends)
                    found[module].add(next(name for name in names if name in paths))
    return found


def layer(module):
    return LAYERS.index(max((n for n in LAYERS if f"{module}.".startswith(f"{n}.")), key=len))


def test_no_import_runs_upward():
    pairs = [(module, other) for module, others in imports().items() for other in others]
    assert len(pairs) > 300
    assert [pair for pair in pairs if layer(pair[1]) > layer(pair[0])] == []


def test_no_import_runs_in_a_circle():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_few_files_tell_the_designs_apart():
    asks = re.compile(r"\.borrows_controls|plan\.kind|\.published")
    files = [path for path in PACKAGE.rglob("*.py") if asks.search(path.read_text("utf-8"))]
    assert 0 < len(files) <= 13, files

"""Imports run downward only, and none reaches into SciPy's private modules."""

import ast
from pathlib import Path

import pytest

import optkit

PACKAGE = Path(optkit.__file__).parent
FILES = sorted(path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py")
LAYERS = [
    {"arrays", "errors", "originals"},
    {"linalg"},
    {"problem"},
    {"steps"},
    {"core"},
    {"solvers"},
    {"compat"},
    {"api"},
    {"scalar"},
    {"legacy"},
    {"pipelines"},
    {"prox", "testproblems"},
    {"analysis"},
    {"__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("path", FILES, ids=lambda path: str(path.relative_to(PACKAGE)))
def test_imports_run_downward(path):
    height = HEIGHT[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
    for name in imported_names(path):
        if name[0] == "optkit":
            assert HEIGHT[name[1]] <= height, ".".join(name)
        if name[0] == "scipy":
            assert not any(part.startswith("_") and part != "__version__" for part in name)

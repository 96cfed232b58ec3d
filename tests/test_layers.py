"""The shape of the package: its imports, its classes of solver and its names."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import optkit
from optkit.core.registry import entries

PACKAGE = Path(optkit.__file__).parent
FILES = sorted(path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py")
LAYERS = [
    {"arrays", "errors", "compat.originals"},
    {"linalg"},
    {"problem"},
    {"steps"},
    {"termination"},
    {"core"},
    {"solvers"},
    {"compat"},
    {"api"},
    {"scalar"},
    {"compat.legacy"},
    {"compat.pipelines"},
    {"prox", "testproblems"},
    {"analysis"},
    {"batch"},
    {"__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}

# A user's `register` of one of these has always been an error.
FIRST_NAMES = """
    augmented-lagrangian auto BFGS CG cg-fr cg-pr COBYLA COBYQA dfp dogleg fista gauss-newton
    gradient-descent heavy-ball interior-point ista l-bfgs L-BFGS-B l1-penalty levenberg-marquardt
    linear-cg linearly-constrained-lagrangian lipschitz-grid log-barrier Nelder-Mead nesterov newton
    Newton-CG partitioned-quasi-newton Powell projected-gradient proximal-gradient proximal-point
    qp-active-set qp-interior-point quadratic-penalty SLSQP sqp subgradient TNC trust-cauchy
    trust-constr trust-exact trust-krylov trust-ncg trust-sr1 trust-subspace
"""
FIRST_SCALAR_NAMES = (
    "bounded branch-and-bound brent cubic dichotomic golden lipschitz-grid newton secant"
)


def height_of(name):
    return HEIGHT.get(".".join(name[1:3]), HEIGHT[name[1]])


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("path", FILES, ids=lambda path: str(path.relative_to(PACKAGE)))
def test_imports_run_downward(path):
    height = height_of(module_name(path).split("."))
    for name in imported_names(path):
        if name[0] == "optkit":
            assert height_of(name) <= height, ".".join(name)
        if name[0] == "scipy":
            assert not any(part.startswith("_") and part != "__version__" for part in name)


def test_there_are_no_import_circles():
    """Imports inside functions and under TYPE_CHECKING count too."""
    paths = {module_name(path): path for path in FILES}
    graph = {}
    for module, path in paths.items():
        names = [".".join(name) for name in imported_names(path)]
        graph[module] = {n if n in paths else n.rpartition(".")[0] for n in names} & paths.keys()
    assert "optkit.core.registry" in graph["optkit.api"]
    TopologicalSorter(graph).prepare()  # its CycleError lists the circle


def module_name(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


def built_in(scalar):
    optkit.methods()
    homes = "optkit.solvers.", "optkit.compat."
    return [entry for entry in entries(scalar) if entry.solver.__module__.startswith(homes)]


def test_a_solver_class_has_at_most_three_solver_ancestors():
    ancestors = {
        solver.__name__: [
            base.__name__ for base in solver.__mro__[1:] if issubclass(base, optkit.Solver)
        ]
        for _, solver in built_in(False) + built_in(True)
    }
    assert {name: bases for name, bases in ancestors.items() if len(bases) > 3} == {}


@pytest.mark.parametrize(
    ("scalar", "names"),
    [(False, FIRST_NAMES), (True, FIRST_SCALAR_NAMES)],
    ids=["minimize", "scalar"],
)
def test_no_name_is_taken_that_a_user_could_register_before(scalar, names):
    """A name that is added must first be made to yield to a user's `register` of it."""
    assert {entry.name for entry in built_in(scalar)} == set(names.split())

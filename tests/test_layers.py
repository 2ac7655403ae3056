"""The package's shape: imports go one way, folders stay small, and a name means one thing."""

import ast
import graphlib
from collections import Counter
from pathlib import Path

import dhm

ROOT = Path(dhm.__file__).parent
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_bytes())
    for path in ROOT.rglob("*.py")
}
# Each part may import those on its own line or above. A module belongs to the longest name that starts its own.
LAYERS = """
errors arguments support
runtime boundary
sampling
statespace.system
statespace.kalman statespace.nested
statespace.grouped statespace.dense statespace.sparse
statespace
hierarchy
priors transforms parameters matching space columns terms families
spec checks
data extremes datasets
design
inference
predict
online
ensemble
explain
reports
plots
storage.format
results
cluster
model
models
storage
integrations
compiling demo cli __init__ __main__
"""
RANK = {name: rank for rank, line in enumerate(LAYERS.split("\n")) for name in line.split()}
# The only ways down: public methods of a model's parts that hand their whole work to a later layer.
DOORS = {"Mesh.plot", "Grid.maxima", "Grid.counts"}


def rank(module):
    return RANK[max((name for name in RANK if f"{module}.".startswith(f"{name}.")), key=len)]


def imports(node, scope=()):
    """Each module of dhm that is imported when the code runs, with the class and function that do it."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        assert not getattr(node, "level", 0), "a relative import"
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        for name in (prefix + alias.name for alias in node.names):
            if name.split(".")[0] == "dhm" and name != "dhm.__version__":
                name = name.removeprefix("dhm.")
                yield next((each for each in (name, name.rpartition(".")[0]) if each in SOURCES), "__init__"), scope
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        inner = (*scope, node.name) if isinstance(node, ast.ClassDef | ast.FunctionDef) else scope
        for child in ast.iter_child_nodes(node):
            yield from imports(child, inner)


def test_imports_go_one_way():
    downward = {
        ".".join(scope) or f"{module} imports {other}"
        for module, tree in SOURCES.items()
        for other, scope in imports(tree)
        if rank(other) > rank(module)
    }
    assert downward == DOORS


def test_no_modules_import_each_other_even_inside_functions():
    graph = {module: {other for other, _ in imports(tree)} for module, tree in SOURCES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_each_folder_is_small_and_says_where_to_start():
    for init in (path for path in ROOT.rglob("__init__.py") if path.parent != ROOT):
        others = [path.name for path in init.parent.glob("*.py") if path != init]
        assert len(others) <= 16, init.parent
        text = ast.get_docstring(ast.parse(init.read_bytes()))
        assert not others or any(f"`{name}`" in text for name in others), init


def test_no_two_classes_share_a_name():
    names = Counter(node.name for tree in SOURCES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    # The family and the prior are both released under this name.
    assert [name for name, count in names.items() if count > 1] == ["Gamma"]

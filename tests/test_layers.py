import ast
from pathlib import Path

import dhm

# Each layer may import those on its own line or above.
LAYERS = [
    {"errors"},
    {"statespace"},
    {"priors", "transforms", "parameters", "matching", "space", "columns", "terms", "families"},
    {"checks", "model", "models"},
    {"data", "extremes", "datasets"},
    {"inference"},
    {"results"},
    {"storage", "cluster"},
    {"demo", "cli", "__init__", "__main__"},
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
# The only ways back up: public methods that hand their whole work to a later layer.
DOORS = {
    *("Model.fit", "Model.fit_each", "Model.simulate", "Model.with_priors"),
    *("Fit.save", "Mesh.plot", "Grid.maxima", "Grid.counts"),
}


def imports(node, scope=()):
    """Each part of dhm that is imported when the code runs, with the names of the class and function that do it."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        assert not getattr(node, "level", 0), "a relative import"
        names = [(prefix + alias.name).split(".") for alias in node.names]
        for name in (name for name in names if name[0] == "dhm" and name[-1] != "__version__"):
            yield name[1] if name[1:] and name[1] in RANK else "__init__", scope
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        inner = (*scope, node.name) if isinstance(node, ast.ClassDef | ast.FunctionDef) else scope
        for child in ast.iter_child_nodes(node):
            yield from imports(child, inner)


def test_imports_go_one_way():
    root, upward = Path(dhm.__file__).parent, set()
    for path in root.rglob("*.py"):
        own = path.relative_to(root).parts[0].removesuffix(".py")
        for part, scope in imports(ast.parse(path.read_text(encoding="utf-8"))):
            if RANK[part] > RANK[own]:
                upward.add(".".join(scope) or f"{path.name} imports {part}")
    assert upward == DOORS

import ast
from pathlib import Path

import dhm

# Each layer may import those on its own line or above. Imports inside functions, or only for types, are not counted.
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


def test_imports_go_one_way():
    root, wrong = Path(dhm.__file__).parent, []
    for path in root.rglob("*.py"):
        own = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("dhm."):
                wrong += [(path.name, node.module)] * (RANK[node.module.split(".")[1]] > RANK[own])
    assert wrong == []

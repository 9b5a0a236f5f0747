"""Each layer of the package imports only from those below it."""

import ast
from pathlib import Path

import rwapg_jax as rw

LAYERS = [
    {"_jax", "status", "_plotting"},
    {"_linalg"},
    {"prox", "schedules"},
    {"losses"},
    {"_model"},
    {"problem", "_certificates"},
    {"methods"},
    {"_solvers", "solution"},
    {"_derivatives"},
    {"_solving"},
    {"_minimize", "_prox_of_sum"},
    {"_paths", "_layer"},
    {"_duality", "_folds"},
    {"_validation"},
    {"interop"},
    {"experiments"},
    {"cli"},
    {"__init__", "__main__"},
]


def test_imports_run_one_way():
    root, upward = Path(rw.__file__).parent, []
    rank = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    for file in root.rglob("*.py"):
        parts = file.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in (
                    [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]
                ):
                    upward += [(parts, name)] * (name != parts[0] and rank[name] >= rank[parts[0]])
            if isinstance(node, ast.Attribute) and node.attr == "import_module" and parts != ("__init__",):
                upward.append((parts, "import_module"))
    assert upward == [(("prox", "_composed"), "import_module")]  # the door for a sum's own prox

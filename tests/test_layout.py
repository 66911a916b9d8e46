"""Data flows one way, and the public surface stays as promised."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import manyiv_sm as miv

ROOT = Path(miv.__file__).parent
#: Each room may import only those before it.
ROOMS = ["linalg", "estimators", "inference", "inputs", "formula", "report", "models", "simulation"]
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path
    for path in ROOT.rglob("*.py")
    if path.name != "__init__.py"
}


def imports(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))


def test_rooms_import_only_what_they_may():
    for module in (name for name in MODULES if name.count(".") == 2):
        room, paths = module.split(".")[1], [name.split(".") for name in imports(module)]
        rooms = {p[1] for p in paths if p[0] == "manyiv_sm" and p[1:]}
        libraries = {p[0] for p in paths}
        assert not rooms & set(ROOMS[ROOMS.index(room) + 1 :]), module
        assert room == "formula" or not libraries & {"patsy", "formulaic"}, module
        assert room not in ROOMS[:3] or not libraries & {"pandas", "statsmodels"}, module


def test_there_is_no_import_cycle():
    graph = {module: set(imports(module)) & set(MODULES) for module in MODULES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_extras_are_imported_only_where_used():
    code = "import sys, manyiv_sm; print(sorted({'dask', 'matplotlib.pyplot'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_every_public_name_is_documented():
    reference = (Path(__file__).parents[1] / "docs" / "api.rst").read_text(encoding="utf-8")
    assert all(getattr(miv, name).__doc__ and name in reference for name in miv.__all__)

"""Data flows one way, and the public surface stays as promised."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import manyiv_sm as miv
from manyiv_sm.one_sample.covariances.table import COVARIANCES
from manyiv_sm.one_sample.methods.estimator import Estimator
from manyiv_sm.two_sample.covariances import VARIANCES
from manyiv_sm.two_sample.methods.estimator import TwoSampleEstimator

ROOT = Path(miv.__file__).parent
FAMILIES = ["one_sample", "two_sample", "multivariate"]
#: Each room may import only those before it. The last holds old names, for pickles.
ROOMS = ["linalg", "estimators", "inference", "inputs", "formula", "report", "saving", "base"]
ROOMS += [*FAMILIES, "simulation", "models"]
#: The same within two of them.
ORDER = {
    "one_sample": "problem preparation covariances methods fit procedures findings calls "
    "caveats notes diagnostics results blocks model grouped classes",
    "two_sample": "arrays problem covariances methods fit procedures comparison variants figures "
    "notes diagnostics results model classes",
}
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path
    for path in ROOT.rglob("*.py")
    if path.name != "__init__.py"
}
SOURCES = {module: path.read_text(encoding="utf-8") for module, path in MODULES.items()}
TREES = {module: ast.parse(source) for module, source in SOURCES.items()}


def nodes(kind):
    return [
        (m, node) for m, tree in TREES.items() for node in ast.walk(tree) if isinstance(node, kind)
    ]


def imports(module):
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))


def test_rooms_import_only_what_they_may():
    for module in (name for name in MODULES if name.count(".") >= 2):
        room, paths = module.split(".")[1], [name.split(".") for name in imports(module)]
        rooms = {p[1] for p in paths if p[0] == "manyiv_sm" and p[1:]}
        libraries = {p[0] for p in paths}
        assert not rooms & set(ROOMS[ROOMS.index(room) + 1 :]), module
        assert room == "formula" or not libraries & {"patsy", "formulaic"}, module
        assert room not in ROOMS[:3] or not libraries & {"pandas", "statsmodels"}, module


def test_every_room_is_listed():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(ROOMS)


def test_the_families_stand_apart_and_in_order():
    for module in MODULES:
        _, room, *rest = module.split(".")
        paths = [name.split(".")[1:] for name in imports(module) if name.startswith("manyiv_sm.")]
        if room in FAMILIES and rest != ["functional"]:
            assert {path[0] for path in paths}.intersection(FAMILIES) <= {room}, module
        if order := ORDER.get(room, "").split():
            later = order[order.index(rest[0]) + 1 :]
            assert not [
                path for path in paths if path[0] == room and path[1:2] and path[1] in later
            ]


def comparisons_with(names):
    """The comparisons and match cases that spell out one of the names."""
    return [
        (module, node.lineno)
        for module, node in nodes(ast.Compare | ast.MatchValue)
        if module.split(".")[1] != "saving"
        and any(isinstance(part, ast.Constant) and part.value in names for part in ast.walk(node))
    ]


def descendants(cls):
    return [cls, *(each for child in cls.__subclasses__() for each in descendants(child))]


def test_code_asks_an_estimator_what_it_is_and_not_its_name():
    names = {getattr(cls, "name", "OLS") for cls in descendants(Estimator)}
    names |= {getattr(cls, "method", "profile") for cls in descendants(TwoSampleEstimator)}
    assert {"LIML", "HFUL", "subsample"} <= names and len(comparisons_with(names)) <= 2


def test_code_asks_a_covariance_what_it_is_and_not_its_name():
    assert len(comparisons_with({*VARIANCES, *(kind.name for kind in COVARIANCES)})) <= 3


def test_objects_keep_out_of_each_other():
    reaches = [
        (module, ast.unparse(node))
        for module, node in nodes(ast.Attribute)
        if re.match("_[^_]", node.attr)
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert len(reaches) <= 30, reaches


def test_models_results_and_reductions_are_typed():
    named = [(node.arg, node.annotation) for _, node in nodes(ast.arg)]
    named += [(ast.unparse(node.target), node.annotation) for _, node in nodes(ast.AnnAssign)]
    untyped = [name for name, hint in named if hint and ast.unparse(hint) == "Any"]
    assert sum(name in ("model", "results", "reduction", "fit", "problem") for name in untyped) <= 2


def test_no_file_is_long():
    assert not [module for module, source in SOURCES.items() if source.count("\n") > 400]


def test_there_is_no_import_cycle():
    graph = {module: set(imports(module)) & set(MODULES) for module in MODULES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_extras_are_imported_only_where_used():
    code = "import sys, manyiv_sm; print(sorted({'dask', 'matplotlib.pyplot'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_every_public_name_is_documented():
    reference = (Path(__file__).parents[1] / "docs" / "api.rst").read_text(encoding="utf-8")
    assert all(getattr(miv, name).__doc__ and name in reference for name in miv.__all__)

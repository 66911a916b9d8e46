"""The docstrings' examples run, and every public name has one."""

import doctest
import importlib
import inspect
import pkgutil
import pydoc

import numpy as np
import pytest

import manyiv_sm as miv
from manyiv_sm.multivariate.error_correction import CointegrationResults
from manyiv_sm.multivariate.reduced_rank import ReducedRankResults
from manyiv_sm.one_sample.results.iv import IVResults
from manyiv_sm.two_sample.results import TwoSampleResults

RESULTS = [IVResults, TwoSampleResults, ReducedRankResults, CointegrationResults]
EXPORTED = {
    name: member
    for module in (miv, miv.simulation)
    for name in module.__all__
    if callable(member := getattr(module, name))
}
TESTS = {
    f"{cls.__name__}.{name}": member
    for cls in RESULTS
    for name, member in inspect.getmembers(cls, inspect.isfunction)
    if name.endswith(("_test", "conf_set"))
    and not name.startswith("_")
    and member.__module__.startswith("manyiv_sm")
}
# What only holds a value raises nothing, and what is no method has no paper.
VALUES = {"ConfidenceSet", "HypothesisTest", "IVError", "IVWarning"}
PLUMBING = {"load", "from_state"}


def examples():
    finder = doctest.DocTestFinder()
    modules = pkgutil.walk_packages(miv.__path__, "manyiv_sm.")
    found = (test for each in modules for test in finder.find(importlib.import_module(each.name)))
    # A wrapper copies the docstrings of statsmodels, whose examples are theirs to run.
    return [test for test in found if any("manyiv_sm" in each.source for each in test.examples)]


@pytest.mark.parametrize("test", examples(), ids=lambda test: test.name)
def test_an_example_prints_what_it_shows(test):
    test.globs = {}  # The reader has none of the module's imports.
    report = []
    outcome = doctest.DocTestRunner().run(test, out=report.append)
    assert outcome.attempted
    assert not outcome.failed, "".join(report)


@pytest.mark.parametrize("name", [*EXPORTED, *TESTS])
def test_a_public_name_has_an_example_its_errors_and_its_sources(name):
    text = inspect.getdoc((EXPORTED | TESTS)[name])
    assert ">>> import manyiv_sm as miv" in text
    assert name in VALUES or "\nRaises\n------\n" in text
    assert name in VALUES | PLUMBING or "\nReferences\n----------\n" in text


def one_sample():
    design = miv.simulation.Design(200, 3, concentration=100)
    return miv.liml(design.formula, design.sample(seed=0)).fit()


def two_sample():
    design = miv.simulation.TwoSampleDesign(200, 200, 3, concentration=100)
    return miv.TwoSampleLVR.from_formula(design.formula, *design.sample(seed=0)).fit()


def cointegration():
    levels = np.random.default_rng(0).normal(size=(100, 2)).cumsum(axis=0)
    return miv.Cointegration(levels).fit(rank=1)


@pytest.mark.parametrize(
    ("fit", "listed", "absent"),
    [
        (one_sample, ["clr_test(value=0", "summary(", "first_stage", "save("], "vector_test"),
        (two_sample, ["ar_test(value=0", "plot_effects(", "notes"], "bootstrap_test"),
        (cointegration, ["rank_test(alpha=0.05)", "loadings"], "ar_test"),
    ],
)
def test_help_lists_the_methods_of_results(fit, listed, absent):
    text = pydoc.render_doc(fit(), renderer=pydoc.plaintext)
    assert [name for name in listed if name not in text] == []
    assert absent not in text

"""Frequency weights give the numbers of the repeated rows."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from robust_designs import ONE, TWO, panel

import manyiv_sm as miv

DATA = panel()
# Levels of one row: a singleton, and one that its repeats make none.
DATA.loc[:1, ["unit", "count"]] = [[100, 1], [101, 3]]
REPEATED = DATA.loc[DATA.index.repeat(DATA["count"])]
ATTRIBUTES = ["params", "bse", "nobs", "df_resid", "ssr", "rsquared_adj", "fvalue", "n_controls"]


def numbers(results):
    found = {name: getattr(results, name) for name in ATTRIBUTES}
    tests = [results.overid_test(), results.overid_test(suspect="z1"), results.k_test(1)]
    tests += [f(m) for f in (results.rank_test, results.endogeneity_test) for m in ("wald", "lm")]
    if hasattr(results, "n_groups"):
        tests.append(results.bootstrap_test(1))
    found["tests"] = [(test.statistic, test.pvalue) for test in tests]
    return found | {"first": results.first_stage.table, "rivals": results.compare().std_err}


@pytest.mark.parametrize(
    "cls, cov_type",
    [(miv.LIML, name) for name in ("many", "many-elliptical", "many-nonnormal", "HC1", "HC3")]
    + [(miv.EfficientLIML, None), (miv.Fuller, "cluster-crv3"), (miv.TSLS, "cluster")]
    + [(miv.GMM, "HC0"), (miv.CUE, "HC1")],
)
@pytest.mark.parametrize(
    "formula, options", [(ONE, {"absorb": "unit"}), (TWO, {"weights": "weight"})]
)
def test_every_number(cls, cov_type, formula, options):
    keywords = {"groups": "h"} if "cluster" in str(cov_type) else None
    ours = cls.from_formula(formula, DATA, freq_weights="count", **options).fit(cov_type, keywords)
    theirs = cls.from_formula(formula, REPEATED, **options).fit(cov_type, keywords)
    expected = numbers(theirs)
    for results in (ours, pickle.loads(pickle.dumps(ours))):
        for name, values in numbers(results).items():
            assert_allclose(values, expected[name], rtol=1e-6, err_msg=name)
    assert ours.summary().report.lines == theirs.summary().report.lines
    assert_allclose(ours.wresid[REPEATED.index], theirs.wresid, atol=1e-9)
    assert len(ours.dropped.rows["zero weight"]) == np.sum(DATA["count"] == 0)


def test_arrays_formulaic_and_partitions():
    expected = miv.liml(ONE, REPEATED).fit("HC1").bse
    columns = DATA.assign(one=1)
    arrays = (
        columns.y,
        columns[["one", "w", "x2", "x"]],
        columns[["one", "w", "x2", "z1", "z2", "z3"]],
    )
    parts = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=3)
    for model in (
        miv.LIML(*arrays, freq_weights=DATA["count"]),
        miv.liml(ONE, DATA, freq_weights=list(DATA["count"]), engine="formulaic"),
        miv.liml(ONE, parts, freq_weights="count"),
    ):
        assert_allclose(model.fit("HC1").bse, expected)


def test_cells_that_stand_for_billions_of_rows():
    cells = REPEATED.assign(x=REPEATED.x > 0, y=REPEATED.y > 1).astype({"x": int, "y": int})
    table = cells.groupby(["g", "x", "y"]).size().rename("n").reset_index()
    expected = miv.tsls("y ~ [x ~ C(g)]", cells).fit("HC0")
    results = miv.tsls("y ~ [x ~ C(g)]", table, freq_weights=table.n * 10**8).fit("HC0")
    assert results.nobs == 10**8 * len(cells) and f"{10**8 * len(cells):,}" in str(
        results.summary()
    )
    assert_allclose(results.bse * 1e4, expected.bse)


def test_refusals():
    results = miv.tsls(ONE, DATA, freq_weights="count").fit()
    for call, cause in [
        (lambda: miv.tsls(ONE, DATA, freq_weights="weight"), "whole numbers"),
        (lambda: miv.tsls(ONE, DATA, freq_weights=-DATA["count"]), "freq_weights must not be neg"),
        (
            lambda: miv.tsls(ONE, DATA, freq_weights=DATA.t.where(DATA.t > 0), missing="raise"),
            "freq_w",
        ),
        (lambda: miv.ujive(ONE, DATA, freq_weights="count"), "no form for freq_weights"),
        (lambda: miv.jive(ONE, DATA, freq_weights="count"), "no form for freq_weights"),
        (lambda: results.get_robustcov_results("HAC", maxlags=1), "no form for freq_weights"),
        (results.jackknife_ar_test, "no form for freq_weights"),
        (results.bootstrap_test, "no form for freq_weights"),
    ]:
        with pytest.raises(miv.IVError, match=cause):
            call()

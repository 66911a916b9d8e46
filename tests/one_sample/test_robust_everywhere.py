"""Each robust estimator and covariance is saved, printed, and right or refused on partitions."""

import io

import pytest
from numpy.testing import assert_allclose
from robust_designs import ONE, TWO, panel
from statsmodels.iolib.summary2 import summary_col

import manyiv_sm as miv

DATA = panel(units=40).assign(wave=lambda data: data.index % 61)
LAGS = {"maxlags": 2, "time": "t"}
#: The estimator, the covariance, and whether it works on partitions.
FITS = [
    (miv.gmm, "cluster", {"groups": "unit"}, True),
    (miv.gmm, "nonrobust", {}, True),
    (miv.cue, "HAC", {"maxlags": 2, "kernel": "parzen"}, True),
    (miv.liml, "HC3", {}, True),
    (miv.tsls, "cluster", {"groups": ["unit", "h", "wave"]}, True),
    (miv.liml, "cluster-crv3", {"groups": "unit"}, False),
    (miv.liml, "HAC", {"maxlags": 2, "kernel": "quadratic-spectral"}, False),
    (miv.cue, "hac-panel", LAGS | {"groups": "unit"}, False),
    (miv.gmm, "hac-groupsum", LAGS, False),
]
pytestmark = pytest.mark.filterwarnings("ignore:.*eigenvalue")


@pytest.mark.parametrize("shortcut, cov_type, keywords, _", FITS)
@pytest.mark.parametrize("formula", [ONE, TWO])
def test_saving_and_tables(shortcut, cov_type, keywords, _, formula):
    results = shortcut(formula, DATA, absorb="g").fit(cov_type, keywords)
    for remove_data in (True, False):
        results.save(file := io.BytesIO(), remove_data)
        loaded = miv.load(io.BytesIO(file.getvalue()))
        assert str(loaded.summary()) == str(results.summary())
        assert loaded.rsquared == results.rsquared
        assert_allclose(loaded.predict(DATA), results.fittedvalues)
    test = loaded.overid_test(suspect="z2")
    assert test.statistic == pytest.approx(results.overid_test(suspect="z2").statistic)
    assert f"{results.bse.x:.4f}" in str(summary_col([loaded]))


@pytest.mark.parametrize("shortcut, cov_type, keywords, works", FITS)
def test_partitions(shortcut, cov_type, keywords, works):
    model = shortcut(ONE, pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=3))
    if not works:
        with pytest.raises(miv.IVError, match="memory"):
            model.fit(cov_type, keywords)
        return
    found, expected = model.fit(cov_type, keywords), shortcut(ONE, DATA).fit(cov_type, keywords)
    assert_allclose([found.params, found.bse], [expected.params, expected.bse])
    for call in (lambda fit: fit.overid_test(suspect="z2"), lambda fit: fit.rank_test("lm")):
        assert call(found).statistic == pytest.approx(call(expected).statistic)
    with pytest.raises(miv.IVError, match=r"memory|ar_test"):
        found.bootstrap_test()

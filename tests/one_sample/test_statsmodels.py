"""statsmodels' own tools are right on IV results, or stop."""

import inspect

import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.stats import sandwich_covariance as sandwich

import manyiv_sm as miv

from samples import BASE, assert_right_or_told, fit, sample

GROUPS = sample().g.to_numpy()


def clustered(results):
    return results.get_robustcov_results("cluster", groups=GROUPS).cov_params()


@pytest.mark.parametrize(("estimator", "control"), [(miv.TSLS, "v"), (miv.LIML, "C(h)")])
def test_cov_cluster(estimator, control):
    results = estimator.from_formula(f"{BASE} + {control}", sample()).fit()
    assert_allclose(sandwich.cov_cluster(results, GROUPS), clustered(results), rtol=1e-6)


def test_cov_hac():
    results = miv.tsls(BASE, sample()).fit()
    want = results.get_robustcov_results("HAC", maxlags=3, use_correction=True).cov_params()
    assert_allclose(sandwich.cov_hac(results, nlags=3), want, rtol=1e-6)


@pytest.mark.parametrize(("absorb", "constant"), [(None, 4), ("h", 1)])
def test_cov_cluster_with_a_tuning_constant_or_absorbed_effects(absorb, constant):
    results = miv.fuller(BASE, sample(), absorb=absorb).fit(constant=constant)
    want, way_out = clustered(results), "get_robustcov_results"
    assert_right_or_told(lambda: sandwich.cov_cluster(results, GROUPS), want, way_out, rtol=1e-6)


def test_xname_renames_the_diagnostics_too():
    data = sample().rename(columns={"x": "q17b"})
    results = miv.liml("y ~ [q17b ~ z1 + z2] + w", data).fit()
    results.summary()
    assert "q17b" not in str(results.summary(xname=["Constant", "Age", "Schooling"]))
    assert "Schooling" not in str(results.summary())


def test_exog_stays_sparse_and_unprojected():
    data = sample()
    model = fit(data, "C(g)").model
    assert sparse.issparse(model.exog)
    assert_allclose(model.wexog.toarray()[:, -1], data.x)


@pytest.mark.parametrize("estimator", [miv.TSLS, miv.LIML, miv.BiasAdjustedTSLS])
def test_weighted_arrays_in_any_order(estimator):
    data = sample().assign(one=1.0)
    Z = data[["z1", "one", "z2", "w"]]
    results = estimator(data.y, data[["x", "w", "one"]], Z, weights=1 + data.h).fit()
    want = results.get_robustcov_results("HC1").cov_params()
    assert_allclose(sandwich.cov_white_simple(results), want)
    assert_allclose(sandwich.cov_cluster(results, GROUPS), clustered(results))


def test_other_results_stop_the_sandwich_functions():
    two = miv.TwoSampleLVR.from_formula(BASE, sample(), sample(seed=1))
    for model in (miv.ujive(BASE, sample()), miv.EfficientLIML.from_formula(BASE, sample()), two):
        with pytest.raises(miv.IVError, match="get_robustcov_results"):
            sandwich.cov_cluster(model.fit(), GROUPS)


@pytest.mark.skipif(
    "crv_type" not in inspect.signature(sandwich.cov_cluster).parameters,
    reason="needs statsmodels 0.15",
)
def test_the_jackknife_of_ols_is_stopped():
    with pytest.raises(miv.IVError, match="refits by OLS"):
        sandwich.cov_cluster(fit(sample()), GROUPS, crv_type="cluster-crv3")

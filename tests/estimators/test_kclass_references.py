"""Estimates and errors against ManyIV, linearmodels, ivmodel, ivmodels and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.sandbox.regression.gmm import IV2SLS

import manyiv_sm as miv

from references import cases, having, model_of

ESTIMATORS = {
    "tsls": (miv.TSLS, {}),
    "liml": (miv.LIML, {}),
    "fuller1": (miv.Fuller, {}),
    "fuller4": (miv.Fuller, {"constant": 4}),
    "kappa_half": (miv.KClass, {"kappa": 0.5}),
}
CLUSTER = {"groups": "age", "use_correction": False}


def parzen(lags):
    x = np.arange(lags + 1) / (lags + 1)
    return np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)


COVARIANCES = {
    "unadjusted_debiased": ("nonrobust", None),
    "robust": ("HC0", None),
    "robust_debiased": ("HC1", None),
    "cluster_age": ("cluster", CLUSTER),
    "cluster_age_debiased": ("cluster", {"groups": "age"}),
    "bartlett4": ("HAC", {"maxlags": 4}),
    "bartlett4_debiased": ("HAC", {"maxlags": 4, "use_correction": True}),
    "parzen4": ("HAC", {"maxlags": 4, "kernel": parzen}),
}


def assert_matches(found, expected):
    assert_allclose(found[list(expected)], list(expected.values()), rtol=1e-7)


@pytest.mark.parametrize(
    ("key", "name"),
    [(key, name) for key in cases("card") for name in ESTIMATORS if f"linearmodels_{name}" in key],
)
def test_linearmodels(key, name):
    case, (cls, options) = cases("card")[key], ESTIMATORS[name]
    model, values = model_of(cls, case), case["values"]
    # Away from TSLS, linearmodels' sandwiches keep the TSLS scores; ivmodel's are checked below.
    for label in COVARIANCES if name == "tsls" else ["unadjusted_debiased"]:
        cov_type, cov_kwds = COVARIANCES[label]
        res = model.fit(cov_type=cov_type, cov_kwds=cov_kwds, **options)
        assert_matches(res.bse, values["se"][label])
    assert_matches(res.params, values["coef"])
    assert res.kappa == pytest.approx(values["kappa"], rel=1e-10)


@having("card", "ivmodels_estimates")
def test_ivmodels_including_a_singular_h(case):
    for name, values in case["values"].items():
        cls, options = ESTIMATORS[name]
        res = model_of(cls, case).fit(**options)
        assert_matches(res.params, values["coef"])
        assert res.kappa == pytest.approx(values["kappa"], rel=1e-10)
        assert np.isfinite(res.bse).all()


def test_ivmodel_sandwiches():
    case = cases("card")["card_ivmodel_estimates"]
    model, values = model_of(miv.LIML, case), case["values"]["liml"]
    assert model.fit("HC0").bse["educ"] == pytest.approx(values["se_hetero"], rel=1e-7)
    assert model.fit("cluster", CLUSTER).bse["educ"] == pytest.approx(
        values["se_cluster_age"], rel=1e-7
    )


@pytest.mark.parametrize(
    ("key", "many"), [("a", None), ("b", 0.0197852564), ("c", 0.0145919958), ("d", 0.0422194552)]
)
def test_census_against_manyiv(key, many):
    case = cases("ak80")[f"ak80_{key}"]
    values, recomputed = case["values"], cases("ak80")[f"ak80_{key}_recomputed"]["values"]
    for name, cls in (("tsls", miv.TSLS), ("mbtsls", miv.BiasAdjustedTSLS), ("liml", miv.LIML)):
        model = model_of(cls, case)
        res = model.fit("nonrobust")
        assert res.params["education"] == pytest.approx(values[name]["estimate"], rel=1e-7)
        over_n = res.bse["education"] * np.sqrt(res.df_resid / res.nobs)
        assert over_n == pytest.approx(values[name]["se_conventional"], rel=1e-7)
        if name == "tsls":
            assert model.fit("HC0").bse["education"] == pytest.approx(
                values[name]["se_robust"], rel=1e-7
            )
    assert (res.nobs, res.n_instruments, res.n_controls) == tuple(
        values[name] for name in ("nobs", "n_instruments", "n_controls")
    )
    assert res.first_stage.table["F"].item() == pytest.approx(values["first_stage_F"], rel=1e-7)
    assert res.compare().loc["OLS", "estimate"] == pytest.approx(
        values["ols"]["estimate"], rel=1e-7
    )

    error = model.fit().bse["education"]
    assert many is None or error == pytest.approx(many, abs=1e-10)
    # Another estimate of the same limit.
    assert error == pytest.approx(values["liml"]["se_re"], rel=0.04)
    efficient = model_of(miv.EfficientLIML, case).fit().params["education"]
    assert efficient == pytest.approx(recomputed["emd_exact_minimiser"], abs=1e-5)

    overid = res.overid_test("many")
    assert overid.statistic == pytest.approx(values["modified_cragg_donald"]["statistic"], rel=1e-7)
    # The reference estimates the kurtosis from first-stage residuals.
    expected = recomputed["modified_cragg_donald_pvalue_structural_kurtosis"]
    assert overid.pvalue == pytest.approx(expected, abs=2e-4)
    sargan_at_liml = res.nobs * (1 - np.exp(-res.overid_test("lr").statistic / res.nobs))
    assert sargan_at_liml == pytest.approx(values["sargan_liml"]["statistic"], rel=1e-7)


ATTRIBUTES = """params bse tvalues pvalues normalized_cov_params scale resid wresid resid_pearson
fittedvalues ssr centered_tss uncentered_tss mse_resid mse_total rsquared rsquared_adj
fvalue f_pvalue eigenvals condition_number exog_hat exog_hat_params nobs
df_resid df_model k_constant use_t"""


@pytest.mark.parametrize("pandas", [True, False])
def test_equals_statsmodels_iv2sls(frame, pandas):
    frame = sm.add_constant(frame).set_axis(frame.index * 2 + 5)
    inputs = frame.y, frame[["x", "const", "x2", "w"]], frame[["z1", "w", "z2", "const", "z3"]]
    inputs = inputs if pandas else [each.to_numpy() for each in inputs]
    ours, theirs = miv.IV2SLS(*inputs).fit(), IV2SLS(*inputs).fit()
    for name in ATTRIBUTES.split():
        assert_allclose(
            getattr(ours, name), getattr(theirs, name), rtol=1e-8, atol=1e-12, err_msg=name
        )
    for name in ("params", "bse", "resid", "fittedvalues", "normalized_cov_params"):
        assert type(getattr(ours, name)) is type(getattr(theirs, name))
        assert not pandas or getattr(ours, name).index.equals(getattr(theirs, name).index)
    for name in ("endog", "exog", "instrument", "wendog", "wexog"):
        assert_allclose(getattr(ours.model, name), getattr(theirs.model, name))
    assert (ours.model.exog_names, ours.model.endog_names, ours.cov_type) == (
        theirs.model.exog_names,
        theirs.model.endog_names,
        theirs.cov_type,
    )
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1))
    assert_allclose(ours.cov_params(scale=2.0), theirs.cov_params(scale=2.0))
    assert_allclose(ours.predict(inputs[1][:3]), theirs.predict(inputs[1][:3]))
    assert_allclose(ours.model.predict(ours.params), theirs.model.predict(theirs.params))
    assert_allclose(ours.spec_hausman(2)[:2], theirs.spec_hausman(2)[:2], rtol=1e-6)
    assert ours.spec_hausman()[2] == 2
    R = np.eye(4)[[0, 2]]
    assert_allclose(ours.f_test((R, [0.5, 0])).pvalue, theirs.f_test((R, [0.5, 0])).pvalue)
    assert_allclose(ours.t_test(R).tvalue, theirs.t_test(R).tvalue)

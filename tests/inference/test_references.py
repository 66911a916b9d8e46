"""Tests, sets and diagnostics on Card's data against five independent tools."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import manyiv_sm as miv

from references import having, intervals, model_of

COVARIANCES = {
    "unadjusted_debiased": ("nonrobust", None),
    "robust": ("HC0", None),
    "robust_debiased": ("HC1", None),
    "cluster_age_debiased": ("cluster", {"groups": "age"}),
}


def assert_test(found, expected, rtol=1e-7):
    assert_allclose(
        [found.statistic, found.pvalue], [expected["statistic"], expected["pvalue"]], rtol=rtol
    )


@having("card", "ivmodel_tests")
def test_ivmodel(case):
    res, values = model_of(miv.LIML, case).fit(), case["values"]
    # With one instrument ivmodel refers the CLR to F, as the many-instrument version does.
    many = res.n_instruments == 1
    for at in values["tests"]:
        assert_test(res.ar_test(at["beta0"]), {"statistic": at["ar_F"], "pvalue": at["ar_pvalue"]})
        assert list(res.ar_test().df) == at["ar_df"]
        assert_test(
            res.clr_test(at["beta0"], many),
            {"statistic": at["clr_statistic"], "pvalue": at["clr_pvalue"]},
            1e-6,
        )
    assert_allclose(res.conf_set("ar").intervals, intervals(values["ar_set_95"]), rtol=1e-7)
    # Its root finder is good to 4e-6.
    assert_allclose(
        res.conf_set("clr", many=many).intervals, intervals(values["clr_set_95"]), atol=5e-6
    )


@having("card", "ivmodels_tests")
def test_ivmodels_with_subsets(case):
    res, values = model_of(miv.LIML, case).fit(), case["values"]
    name, sets = values["parameter"], values["sets_95"]
    for at in values["tests"]:
        null = {name: at["beta0"]}
        assert_test(res.ar_test(null), at["ar_f"])
        assert_test(res.k_test(null), at["lm"], 1e-6)
        assert_test(res.clr_test(null, many=False), at["clr"], 1e-6)
    assert_allclose(res.conf_set("ar", param=name).intervals, intervals(sets["ar_f"]), rtol=1e-7)
    if "clr" in sets:
        assert_allclose(
            res.conf_set("clr", param=name, many=False).intervals, intervals(sets["clr"]), rtol=1e-6
        )

    # ivmodels minimises K locally, so its pieces lie within ours, and the main one is the same.
    ours = res.conf_set("k", param=name).intervals
    for low, high in intervals(sets["lm"]):
        assert any(a - 1e-7 <= low and high <= b + 1e-7 for a, b in ours)
        if low < res.params[name] < high:
            assert any(np.allclose(piece, [low, high], rtol=1e-6) for piece in ours)
    if len(res.first_stage.table) == 1:
        assert_allclose(ours, intervals(sets["lm"]), rtol=1e-7)


@having("card", "ivmodels_joint")
def test_ivmodels_joint(case):
    res, values = model_of(miv.LIML, case).fit(), case["values"]
    null = values["beta0"]
    assert res.ar_test(null).statistic == pytest.approx(values["ar_chi2"]["statistic"], rel=1e-7)
    assert_test(res.k_test(list(null.values())), values["lm"])
    clr = res.clr_test(null, many=False)
    assert clr.statistic == pytest.approx(values["lr"]["statistic"], rel=1e-7)
    assert values["lr"]["pvalue"] < clr.pvalue < values["lr"]["pvalue"] + 0.05


@having("card", "ivmodels_rank_overid")
def test_ivmodels_rank(case):
    assert_test(model_of(miv.LIML, case).fit().rank_test(), case["values"]["rank_test"])


@having("card", "linearmodels_tests")
def test_linearmodels_specification(case):
    model = model_of(miv.TSLS, case)
    res = model.fit()
    ours = {
        "sargan": res.overid_test,
        "basmann": lambda: res.overid_test("basmann"),
        "anderson_rubin_overid": lambda: res.overid_test("lr"),
        "wooldridge_overid": model.fit("HC1").overid_test,
        "wu_hausman": res.endogeneity_test,
    }
    assert set(ours) & set(case["values"])
    for name in set(ours) & set(case["values"]):
        assert_test(ours[name](), case["values"][name], 1e-6)
    if "durbin" in case["values"]:
        assert res.spec_hausman()[0] == pytest.approx(
            case["values"]["durbin"]["statistic"], rel=1e-6
        )


@having("card", "aer")
def test_aer_wu_hausman_with_collinear_residuals(case):
    found = model_of(miv.TSLS, case).fit().endogeneity_test()
    expected = case["values"]["wu_hausman"]
    assert_test(found, expected)
    assert found.df == (expected["df"], expected["df_denom"])


@having("card", "linearmodels_first_stage")
def test_linearmodels_first_stage(case):
    model = model_of(miv.TSLS, case)
    for label, covariance in COVARIANCES.items():
        res = model.fit(*covariance)
        for name, expected in case["values"][label].items():
            divisor = 1 if label == "unadjusted_debiased" else res.n_instruments
            row = res.first_stage.table.loc[name]
            assert row["F"] == pytest.approx(expected["f_stat"] / divisor, rel=1e-6)
            assert row["partial_r2"] == pytest.approx(expected["partial_rsquared"], rel=1e-7)


@having("card", "pyfixest_partialled")
def test_pyfixest_effective_f(case):
    model = model_of(miv.TSLS, case)
    for label, covariance in (("hetero", ["HC1"]), ("cluster_age", ["cluster", {"groups": "age"}])):
        found = model.fit(*covariance).first_stage.table.loc["educ", "effective_F"]
        assert found == pytest.approx(case["values"][label]["effective_F"], rel=1e-7)

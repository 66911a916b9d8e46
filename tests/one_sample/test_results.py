"""The surface of one-sample results: options, refusals and prediction."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import manyiv_sm as miv
from manyiv_sm.linalg.rows import InMemory

from designs import ONE, TWO


@pytest.mark.parametrize(
    ("cls", "arguments", "message"),
    [
        (miv.TSLS, ["many"], "no theory for cov_type='many' with TSLS.*LIML"),
        (miv.LIML, ["many-robust"], "UJIVE or HFUL"),
        (miv.BiasAdjustedTSLS, ["many-nonnormal"], "Use 'many'"),
        (miv.EfficientLIML, ["HC1"], "Use 'many-nonnormal'"),
        (miv.LIML, ["HC4"], "cov_type must be one of"),
        (miv.LIML, ["HC1", {"groups": "firm"}], "does not use 'groups'"),
        (miv.LIML, ["cluster"], "needs cov_kwds"),
        (
            miv.LIML,
            ["cluster", {"groups": ["firm", "year", "judge", "region"]}],
            "two or three dimensions",
        ),
        (miv.LIML, ["HAC"], "maxlags"),
        (miv.LIML, ["HAC", {"maxlags": -1}], "maxlags must be an integer"),
        (miv.KClass, [5], "kappa must be below"),
        (miv.KClass, ["liml"], "kappa must be a finite number"),
    ],
)
def test_an_option_takes_effect_or_raises(frame, cls, arguments, message):
    with pytest.raises(miv.IVError, match=message):
        cls.from_formula(ONE, frame).fit(*arguments)


def test_get_robustcov_results_is_a_new_fit(frame):
    res = miv.fuller(ONE, frame).fit(constant=4, use_t=False)
    robust = res.get_robustcov_results("cluster", groups="firm")
    assert robust.bse.equals(res.model.fit("cluster", {"groups": "firm"}, constant=4).bse)
    assert (res.cov_type, robust.use_t, robust.df_resid_inference) == ("many", False, 29)


def test_what_would_be_wrong_is_absent(frame):
    res = miv.liml(ONE, frame).fit()
    for name in (
        "llf",
        "aic",
        "ess",
        "mse_model",
        "HC0_se",
        "compare_f_test",
        "get_prediction",
        "t_test_pairwise",
    ):
        assert not hasattr(res, name) and name not in dir(res)
    for name in (name for name in dir(res) if not name.startswith("_")):
        getattr(res, name)


def test_wald_tests_do_not_depend_on_units(frame):
    plain, scaled = (miv.liml(ONE, frame.assign(w=frame.w * unit)).fit() for unit in (1, 1e14))
    assert scaled.f_test("w = 0, x = 0").fvalue == pytest.approx(
        plain.f_test("w = 0, x = 0").fvalue
    )
    assert scaled.fvalue == pytest.approx(plain.fvalue)


def test_tests_without_a_robust_form_name_one_that_has(frame):
    for res in (miv.liml(ONE, frame).fit("HC1"), miv.ujive(ONE, frame).fit()):
        for call in (res.lr_test, res.adjusted_t_test):
            with pytest.raises(miv.IVError, match="Use ar_test or k_test"):
                call()
        with pytest.raises(miv.IVError, match="Use 'hansen'"):
            res.overid_test("sargan")
        with pytest.raises(miv.IVError, match="Use endogeneity_test"):
            res.spec_hausman()
    with pytest.raises(miv.IVError, match="independent rows"):
        miv.liml(ONE, frame).fit("cluster", {"groups": "firm"}).jackknife_ar_test()


def test_too_few_clusters(frame):
    res = miv.tsls("y ~ [x ~ C(firm % 13)] + C(judge)", frame).fit(
        "cluster", {"groups": frame.year % 5}
    )
    for call in (
        res.ar_test,
        res.k_test,
        res.overid_test,
        res.rank_test,
        lambda: res.conf_set("ar"),
    ):
        with pytest.raises(miv.IVError, match="5 clusters and 12 instruments"):
            call()
    with pytest.raises(miv.IVError, match="5 clusters and 5 restrictions"):
        res.f_test(np.eye(7)[1:6])
    with pytest.warns(miv.IVWarning, match="5 clusters and 12 instruments"):
        table = res.first_stage.table
    assert np.isnan(table.loc["x", "F"]) and table.loc["x", "effective_F"] > 0
    assert "5 clusters and 12 instruments" in " ".join(str(res.summary()).split())


def test_values_of_a_hypothesis(frame):
    res = miv.liml(TWO, frame).fit()
    assert res.ar_test([1, 2]).statistic == res.ar_test({"x2": 2, "x": 1}).statistic
    assert res.ar_test(pd.Series({"x2": 2, "x": 1})).statistic == res.ar_test([1, 2]).statistic
    assert res.ar_test(0) == res.ar_test([0, 0]) and res.ar_test().null == "x = 0, x2 = 0"
    for call, message in [
        (lambda: res.ar_test([1, 2, 3]), "one for each of 'x', 'x2'"),
        (lambda: res.ar_test({"w": 0}), "'w' is not a coefficient"),
        (lambda: res.ar_test(np.nan), "finite number"),
        (lambda: res.adjusted_t_test(0), "one coefficient"),
        (lambda: res.adjusted_t_test({"x": 0}, "above"), "alternative must be"),
        (lambda: res.conf_set(), "Name one of 'x', 'x2'"),
        (lambda: res.conf_set("ar", 95, "x"), "alpha must lie"),
        (lambda: res.conf_set("wald"), "method must be"),
        (lambda: res.normalized(np.eye(2)), "3-by-3"),
    ]:
        with pytest.raises(miv.IVError, match=message):
            call()


def test_a_just_identified_model(toy):
    res = miv.liml("y ~ [x ~ z]", toy).fit()
    assert res.kappa == 1
    with pytest.raises(miv.IVError, match="nothing to test"):
        res.overid_test()
    assert "nothing to test" in str(res.summary())


def test_homoskedastic_inference_needs_no_rows_beyond_the_summary(frame, monkeypatch):
    res, passes = miv.liml(TWO, frame).fit(), []
    total = InMemory.total
    monkeypatch.setattr(
        InMemory, "total", lambda rows, function: passes.append(1) or total(rows, function)
    )
    res.ar_test(), res.k_test(), res.lr_test(), res.clr_test(), res.adjusted_t_test({"w": 0})
    res.rank_test(), res.endogeneity_test(), res.first_stage.summary(), res.compare()
    assert not passes
    res.overid_test(), res.summary(), res.summary(), res.notes
    assert len(passes) == 2


def test_compare(frame):
    res = miv.liml(ONE, frame).fit("many-nonnormal")
    table = res.compare(jackknife=True)
    fits = {"TSLS": miv.tsls, "Fuller": miv.fuller, "UJIVE": miv.ujive, "HFUL": miv.hful}
    for name, other in (
        {name: fit(ONE, frame).fit() for name, fit in fits.items()} | {"LIML": res}
    ).items():
        expected = [other.params["x"], other.bse["x"], *other.conf_int().loc["x"]]
        assert_allclose(
            table.loc[name, ["estimate", "std_err", "lower", "upper"]].astype(float), expected
        )
    assert (
        "UJIVE" not in res.compare().index and "HLIM" in miv.ujive(ONE, frame).fit().compare().index
    )
    assert set(res.get_robustcov_results("cluster", groups="firm").compare()["cov_type"]) == {
        "cluster"
    }


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_predict(toy, engine):
    res = miv.tsls("y ~ [center(x) ~ z]", toy, engine=engine).fit()
    assert_allclose(res.predict(toy[["x"]].head(2)), [4, 6])
    assert_allclose(res.predict({"x": [1, np.nan, 2]}), [4, np.nan, 6])
    assert_allclose(res.predict({"x": 1}), [4])
    assert_allclose(res.predict(toy.iloc[1]), [6])
    assert_allclose(res.predict(toy.x.head(2)), [4, 6])
    assert_allclose(res.predict([[1, -1.5]], transform=False), [4])
    assert res.predict().equals(res.fittedvalues)
    with pytest.raises(miv.IVError, match="'x'|`x`"):
        res.predict(toy[["z"]])


@pytest.mark.filterwarnings("ignore:Dropped as collinear")
def test_predict_refuses_what_the_fit_has_not_seen(frame):
    res = miv.liml(
        "y ~ [x ~ z1] + region * C(judge)", frame.query("region != 'east' or judge != 2")
    ).fit()
    with pytest.raises(miv.IVError, match="'region' has the level 'south'"):
        res.predict(frame.assign(region="south"))
    with pytest.raises(miv.IVError, match="cannot predict"):
        res.predict(frame)
    assert_allclose(res.predict(frame.loc[res.resid.index]), res.fittedvalues)

"""The cluster jackknife as users meet it: groups, refusals, summaries and the judge tools."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import manyiv_sm as miv

import cluster_designs

FORMULA = "guilty ~ [detained ~ C(judge)] + age"


@pytest.fixture
def cases():
    data, rng = cluster_designs.bail(0, 100, 5), np.random.default_rng(1)
    return data.assign(
        age=rng.integers(18, 70, 500),
        weight=rng.uniform(1, 2, 500),
        later=data.detained + rng.normal(size=500),
    )


def fit(data, formula=FORMULA, cls=miv.JIVE, **options):
    return cls.from_formula(formula, data, **{"groups": "shift", "absorb": "month"} | options).fit()


def assert_same(got, want):
    pd.testing.assert_frame_equal(got.cov_params(), want.cov_params(), rtol=1e-8)
    assert str(got.summary()) == str(want.summary()) and got.resid.index.equals(want.resid.index)
    assert_allclose(got.resid, want.resid, atol=1e-9)


def test_the_summary(cases):
    text = str(fit(cases).summary())
    for line in (
        "Clusters: +100",
        "Jackknife F",
        r"Overidentification \(jackknife\)",
        "jackknife score set",
    ):
        assert re.search(line, text)
    assert "single rows" in str(fit(cases, groups=None).summary())


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_groups_by_name_or_value_with_gaps_and_a_subset(cases, engine):
    want = fit(cases[10:400], engine=engine)
    cases["shift"] = cases["shift"].mask(cases.index < 10)
    for groups in ("shift", ["shift"], cases["shift"], cases["shift"].to_numpy(), cases[["shift"]]):
        got = fit(cases, groups=groups, subset=cases.index < 400, engine=engine)
        assert_allclose(got.bse, want.bse)
        assert [len(rows) for rows in got.dropped.rows.values()] == [10]
    with pytest.raises(miv.IVError, match="missing values in 'shift'"):
        fit(cases, missing="raise", engine=engine)
    with pytest.raises(miv.IVError, match="missing values in 'groups'"):
        miv.JIVE(cases.guilty, cases.detained, cases.judge, groups=cases["shift"])


def test_refusals_name_groups(cases):
    for call in (
        lambda: fit(cases, groups="judge"),
        lambda: fit(cases, groups=cases.index % 2),
        lambda: fit(cases, groups=["shift", "month"]),
        lambda: fit(cases, groups=cases[["shift", "month"]]),
        lambda: fit(cases).get_robustcov_results("cluster", groups="shift"),
        lambda: fit(cases).get_robustcov_results("many-robust", groups="shift"),
        lambda: miv.ujive(FORMULA, cases).fit("cluster", {"groups": "shift"}),
    ):
        with pytest.raises(miv.IVError, match="groups"):
            call()
    parts = pytest.importorskip("dask.dataframe").from_pandas(cases, npartitions=2)
    with pytest.raises(miv.IVError, match="needs all the rows in memory"):
        fit(parts)


def test_too_few_pairs_of_clusters_for_the_regressors():
    rng, groups = np.random.default_rng(0), np.arange(60) % 3
    with pytest.raises(miv.IVError, match="singular.*groups"):
        miv.JIVE(*(rng.normal(size=(60, k)) for k in (1, 4, 6)), groups=groups).fit()


def test_few_clusters_warn_at_the_fit(cases):
    model = miv.jive(FORMULA, cases, groups=cases["shift"] % 7)
    with pytest.warns(miv.IVWarning, match="only 7 clusters") as caught:
        assert model.fit().df_resid_inference == 6
    assert caught[0].filename == __file__


def test_an_instrument_within_one_cluster_is_named(cases):
    results = fit(cases.assign(judge=cases.judge.mask(cases["shift"] == 3, 99)))
    assert results.dropped.columns == {"C(judge)[T.99]": "varies within one cluster only"}
    assert results.n_instruments == 19 and results.n_groups == 100


def test_other_results_name_jive(cases):
    results = miv.ujive(FORMULA, cases).fit()
    for call in (
        results.jackknife_score_test,
        results.jackknife_clr_test,
        lambda: results.conf_set("jackknife-score"),
        lambda: results.with_outcome("later"),
        lambda: results.balance(["kind"]),
        lambda: results.compliers(["kind"]),
    ):
        with pytest.raises(miv.IVError, match="miv.jive"):
            call()


def test_other_tests_follow_the_groups(cases):
    results = fit(cases)
    want = miv.tsls(FORMULA, cases, absorb="month").fit("cluster", {"groups": "shift"})
    for test in (
        "ar_test",
        "k_test",
        "clr_test",
        "bootstrap_test",
        "rank_test",
        "endogeneity_test",
    ):
        assert repr(getattr(results, test)()) == repr(getattr(want, test)())
    assert repr(results.overid_test("hansen")) == repr(want.overid_test())
    with pytest.raises(miv.IVError, match="jackknife-score"):
        results.lr_test()


def test_compare_and_the_plots(cases, ax):
    results = fit(cases)
    clustered = miv.liml(FORMULA, cases, absorb="month").fit("cluster", {"groups": "shift"})
    pd.testing.assert_frame_equal(clustered.compare(jackknife=True), results.compare())
    assert list(results.compare().index[-2:]) == ["Bias-adjusted TSLS", "JIVE"]
    table = miv.liml(FORMULA, cases, absorb="month").fit().compare(jackknife=True)
    assert table.loc["JIVE", "std_err"] == pytest.approx(fit(cases, groups=None).bse["detained"])
    labels = [line.get_label() for line in results.plot_pvalues(ax=ax).lines]
    assert labels[:3] == ["Wald", "jackknife score", "jackknife AR"]


def test_an_empty_set_is_explained():
    design = cluster_designs.heterogeneous()
    results = miv.JIVE(*design.arrays(0), groups=design.groups).fit()
    with pytest.warns(miv.IVWarning, match="no value fits.*'jackknife-score'.*differ"):
        assert results.conf_set("jackknife-ar").is_empty
    note = miv.UJIVE(*design.arrays(0)).fit().notes["empty-set"]
    assert note.endswith("`miv.JIVE(endog, exog, instrument).fit()`")


@pytest.mark.parametrize("cls", [miv.JIVE, miv.JackknifeFuller])
@pytest.mark.parametrize("gaps", [[], ["later"], ["guilty"], ["guilty", "later"], ["age"]], ids=str)
def test_with_outcome_is_a_fresh_fit(cases, cls, gaps):
    for j, name in enumerate(gaps):
        cases[name] = cases[name].mask(cases.index % 17 == j)
    results = fit(cases, cls=cls, weights="weight")
    want = fit(cases, FORMULA.replace("guilty", "later"), cls, weights="weight")
    for outcome in ("later", cases.later):
        assert_same(results.with_outcome(outcome), want)
    assert_allclose(results.with_outcome(cases.later.to_numpy()).bse, want.bse)
    assert_same(results.with_outcome("later").with_outcome("guilty"), results)

    def of_arrays(y):
        Z = pd.get_dummies(cases.judge).assign(age=cases.age)
        return cls(y, cases[["detained", "age"]], Z, groups=cases["shift"], missing="drop").fit()

    assert_same(of_arrays(cases.guilty).with_outcome(cases.later), of_arrays(cases.later))


def test_with_outcome_takes_no_factor_again(cases, monkeypatch):
    results = miv.JackknifeFuller.from_formula(FORMULA, cases, groups="shift").fit(constant=4)
    monkeypatch.delattr("manyiv_sm.linalg.products.factorize")
    monkeypatch.delattr("manyiv_sm.linalg.cluster_matrix.factorize")
    assert "Jackknife Fuller (4)" in str(results.with_outcome("later").summary())


@pytest.mark.parametrize("cls", [miv.JIVE, miv.JackknifeFuller])
def test_balance_and_compliers_are_jive_fits(cases, cls):
    cases["mood"] = cases.mood.mask(cases.index % 9 == 0)
    results, names = fit(cases, cls=cls, weights="weight"), ["kind", "mood"]
    balance, compliers = results.balance(names), results.compliers(cases[[*names, "age"]])
    for name in names:
        want = fit(cases, FORMULA.replace("guilty", name), weights="weight")
        assert_allclose(
            balance.loc[name], [each["detained"] for each in (want.params, want.bse, want.pvalues)]
        )
    for name in compliers.index:
        data = cases.assign(guilty=cases[name] * (cases.detained - 0.5)).dropna(subset=name)
        want, mean = fit(data, weights="weight"), np.average(data[name], weights=data.weight)
        assert_allclose(compliers.loc[name], [mean, want.params["detained"], want.bse["detained"]])


def test_what_the_judge_tools_refuse(cases):
    results = fit(cases.assign(text=np.where(cases.kind, "a", "b"), older=cases.age + cases.month))
    for call, message in [
        (lambda: results.balance(["kind", "age"]), "'age'"),
        (lambda: results.balance(["older"]), "'older'"),
        (lambda: results.balance(["text"]), "'text' must be numeric"),
        (lambda: results.balance(["knid"]), "Did you mean 'kind'"),
        (lambda: results.balance([]), "list of names"),
        (lambda: results.with_outcome(np.ones(7)), "7 values for 500 rows"),
        (lambda: results.with_outcome("detained"), "'detained' is an exact"),
        (
            lambda: fit(cases, "guilty ~ [later ~ C(judge)]").compliers(["kind"]),
            "which 'later' is not",
        ),
        (
            lambda: fit(cases, "guilty ~ [later + detained ~ C(judge)]").balance(["kind"]),
            "one endogenous",
        ),
    ]:
        with pytest.raises(miv.IVError, match=message):
            call()


@pytest.mark.parametrize("groups", ["shift", None])
def test_every_test_and_set_outlives_the_rows(cases, groups):
    results = fit(cases, groups=groups)
    loaded = pickle.loads(pickle.dumps(results))
    pd.testing.assert_frame_equal(loaded.balance(cases[["kind"]]), results.balance(["kind"]))
    loaded.remove_data()
    content = pickle.dumps(loaded)
    loaded = pickle.loads(content)
    assert len(content) < 9_000 and str(loaded.summary(alpha=0.2)) == str(
        results.summary(alpha=0.2)
    )
    for method in ("jackknife-ar", "jackknife-score", "jackknife-clr"):
        assert loaded.conf_set(method, 0.01) == results.conf_set(method, 0.01)
    assert_allclose(loaded.predict(cases), results.fittedvalues)
    with pytest.raises(miv.IVError, match="no longer has"):
        loaded.with_outcome(cases.later)


def test_a_long_fit_shows_its_progress(cases, capsys, monkeypatch):
    monkeypatch.setattr("manyiv_sm.report.progress.PATIENCE", 0)
    fit(cases)
    assert "Jackknife matrix [" in capsys.readouterr().err


def test_the_table_packages(cases):
    from statsmodels.iolib.summary2 import summary_col

    fits = [fit(cases), fit(cases, cls=miv.JackknifeFuller)]
    assert f"{fits[0].bse['detained']:.4f}" in str(summary_col(fits))
    assert "detained" in pytest.importorskip("stargazer.stargazer").Stargazer(fits).render_html()
    assert "detained" in pytest.importorskip("maketables").ETable(fits).make("tex")

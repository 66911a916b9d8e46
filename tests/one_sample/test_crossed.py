"""Crossed absorbed effects by the iterative solver, against the exact factor and dense dummies."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import manyiv_sm as miv
from manyiv_sm import _limits
from manyiv_sm.linalg import basis, laplacian, linked

from designs import worker_panel

FORMULA, EFFECTS = "y ~ [x ~ z1 + z2 + C(judge)] + w", "worker + firm + year"
FIRMS = {"groups": "firm"}


def panel(moves="random", n=1500, firms=120, seed=0, **options):
    data = worker_panel(n, firms, moves, seed, years=5, **options)
    rng = np.random.default_rng(seed)
    data = data.sample(frac=0.9, random_state=seed)
    sizes = {"judge": 4, "count": 3}
    data = data.assign(
        **{name: 1 + rng.integers(0, size, len(data)) for name, size in sizes.items()}
    )
    x2 = data.z1 - data.z2 + data.judge + rng.standard_normal(len(data))
    return data.assign(weight=rng.lognormal(0, 1, len(data)), x2=x2)


@pytest.fixture
def both(monkeypatch):
    """Build something by the solver, and by the exact factor."""

    def build(make):
        monkeypatch.setattr(basis, "is_worth_iterating", lambda _: False)
        exact = make()
        monkeypatch.setattr(basis, "is_worth_iterating", lambda _: True)
        iterated = make()
        assert not iterated._fit.problem.projection.basis.factor.exact
        return iterated, exact

    return build


def assert_same(found, want, rtol=1e-8):
    assert (found.n_controls, found.df_resid) == (want.n_controls, want.df_resid)
    assert_allclose(found.params, want.params, rtol=rtol)
    assert_allclose(found.bse, want.bse, rtol=rtol)
    assert_allclose(found.fittedvalues, want.fittedvalues, atol=1e-6)


@pytest.mark.parametrize("moves", ["random", "local"])
def test_dense_dummies(both, moves):
    data = panel(moves)
    found, _ = both(lambda: miv.tsls("y ~ [x ~ z1 + z2] + w", data, absorb=EFFECTS).fit())
    D = pd.get_dummies(data[["worker", "firm", "year"]].astype("category")).to_numpy(float)
    values = data[["y", "w", "x", "z1", "z2"]].to_numpy()
    effects, _, rank, _ = np.linalg.lstsq(D, values, rcond=1e-10)
    y, X, Z = ((values - D @ effects)[:, at] for at in (0, [1, 2], [1, 3, 4]))
    fitted = Z @ np.linalg.lstsq(Z, X, rcond=None)[0]
    theta = np.linalg.lstsq(fitted, y, rcond=None)[0]
    variance = np.sum((y - X @ theta) ** 2) / (len(y) - rank - 2) * np.linalg.inv(fitted.T @ fitted)
    assert found.n_controls == rank + 1
    assert_allclose(found.params, theta, rtol=1e-9)
    assert_allclose(found.cov_params(), variance, rtol=1e-8)


@pytest.mark.filterwarnings("ignore::manyiv_sm.IVWarning")
@pytest.mark.parametrize(
    ("model", "options", "arguments"),
    [
        ("LIML", {}, ()),
        ("Fuller", {"weights": "weight"}, ("HC1",)),
        ("TSLS", {"freq_weights": "count"}, ("cluster", FIRMS)),
        ("TSLS", {"weights": "weight"}, ("cluster", {"groups": ["firm", "worker"]})),
        ("LIML", {}, ("hac-panel", {"groups": "worker", "time": "year", "maxlags": 2})),
        ("LIML", {}, ("HAC", {"maxlags": 2})),
        ("GMM", {"weights": "weight"}, ("cluster", FIRMS)),
        ("CUE", {}, ("HC0",)),
        ("LIML", {}, ("cluster-crv3", FIRMS)),
    ],
)
@pytest.mark.parametrize("formula", [FORMULA, FORMULA.replace("[x", "[x + x2")])
def test_estimators_and_covariances(both, formula, model, options, arguments):
    data, build = panel(), getattr(miv, model).from_formula
    found, want = both(lambda: build(formula, data, absorb=EFFECTS, **options).fit(*arguments))
    assert_same(found, want, 1e-7)
    for test in ("ar_test", "rank_test", "endogeneity_test"):
        assert_allclose(getattr(found, test)().statistic, getattr(want, test)().statistic, 1e-7)
    assert_allclose(found.overid_test().statistic, want.overid_test().statistic, 1e-4)


def test_what_needs_leverages_takes_the_exact_factor(both):
    data = panel(n=600, firms=20, mobility=0.6)
    data = data[data.groupby("worker").y.transform("size") > 3]
    found, want = both(lambda: miv.liml(FORMULA, data, absorb=EFFECTS).fit("HC3"))
    assert_same(found, want)
    assert_allclose(found.jackknife_ar_test(0.5).statistic, want.jackknife_ar_test(0.5).statistic)
    for method in ("ar", "t"):
        first, second = (each.bootstrap_test(0.5, method, reps=19) for each in (found, want))
        assert_allclose([first.statistic, first.pvalue], [second.statistic, second.pvalue])
    for build in (miv.ujive, miv.jive):
        fresh = build(FORMULA, data, absorb=EFFECTS).fit()
        assert str(pickle.loads(pickle.dumps(fresh)).first_stage) == str(fresh.first_stage)
        assert_allclose(
            found.compare(jackknife=True).loc[fresh.model._estimator.name, "estimate"],
            fresh.params["x"],
        )


def test_moments_rest_on_leverages_that_are_close(both):
    data = panel(n=6000, firms=400)
    found, want = both(lambda: miv.liml(FORMULA, data, absorb=EFFECTS).fit("many-nonnormal"))
    assert_same(found, want, 1e-6)


@pytest.mark.parametrize(
    "effects",
    [
        "worker + firm",
        "worker + firm + region:year",
        "worker + firm + firm:late",
        "worker + firm + year + age",
        "firm + year + judge",
    ],
)
@pytest.mark.parametrize("mobility", [0.03, 0.3])
def test_the_rank_is_that_of_the_dummies(both, effects, mobility):
    data = panel("local", mobility=mobility)
    data = data.assign(region=data.firm // 30, late=data.year > 2, age=data.worker % 7 + data.year)
    formula, years = "y ~ [x ~ z1 + z2] + w", {"groups": "count"}
    assert_same(*both(lambda: miv.tsls(formula, data, absorb=effects).fit("cluster", years)))


def test_collinear_and_badly_scaled_columns(both):
    data = panel("local")
    data = data.assign(size=np.sqrt(data.firm) + data.worker, w=data.w + 1e6, y=data.y + 1e7)

    def fit():
        with pytest.warns(miv.IVWarning, match="collinear with the absorbed effects"):
            return miv.liml(FORMULA + " + size + C(firm // 10)", data, absorb=EFFECTS).fit("HC1")

    found, want = both(fit)
    assert found.dropped.columns == want.dropped.columns and "size" in want.dropped.columns
    assert_allclose([found.params, found.bse], [want.params, want.bse], rtol=1e-7)


@pytest.mark.parametrize("moves", ["random", "local"])
@pytest.mark.parametrize("hub", [2, 40])
def test_the_inverse_by_merged_levels(both, monkeypatch, moves, hub):
    for name, value in {"_BAND": 50, "_BAND_PER_EDGE": 0, "_HUB": hub}.items():
        monkeypatch.setattr(laplacian, name, value)
    monkeypatch.setattr(linked, "_PLAIN_STEPS", 2)
    data = panel(moves)
    assert_same(*both(lambda: miv.liml(FORMULA, data, absorb=EFFECTS, weights="weight").fit()))


def test_predict_and_saving(both):
    data = panel("local", mobility=0.1)
    found, want = both(lambda: miv.liml(FORMULA, data, absorb=EFFECTS).fit("cluster", FIRMS))
    loaded = pickle.loads(pickle.dumps(found))
    assert str(loaded.summary()).split("\n", 4)[4] == str(want.summary()).split("\n", 4)[4]
    loaded.remove_data()
    new = data.assign(year=4 - data.year)[lambda d: d.groupby("worker").y.transform("size") > 1]
    assert_allclose(loaded.predict(new), want.predict(new), atol=1e-7)
    apart = data.sort_values("firm").iloc[:1].assign(firm=data.firm.max())
    for results in (want, loaded):
        with pytest.raises(miv.IVError, match="cannot predict"):
            results.predict(apart)


def test_partitions(both):
    dd = pytest.importorskip("dask.dataframe")
    data = panel().reset_index(drop=True)
    want = miv.tsls(FORMULA, data, absorb=EFFECTS).fit("cluster", FIRMS)
    frame = dd.from_pandas(data, 3)
    for found in both(lambda: miv.tsls(FORMULA, frame, absorb=EFFECTS).fit("cluster", FIRMS)):
        assert_allclose([found.params, found.bse], [want.params, want.bse], rtol=1e-8)


def test_beyond_the_dense_limit(monkeypatch):
    monkeypatch.setattr(_limits, "DENSE_ORDER", replace(_limits.DENSE_ORDER, most=100))
    data = panel(n=3000, firms=300)
    results = miv.liml(FORMULA, data, absorb=EFFECTS).fit()
    assert "not available" not in str(results.summary())
    for needs_leverages in (
        lambda: miv.ujive(FORMULA, data, absorb=EFFECTS),
        lambda: results.get_robustcov_results("HC3"),
        lambda: results.get_robustcov_results("cluster-crv3", **FIRMS),
        results.jackknife_ar_test,
    ):
        with pytest.raises(miv.IVError, match="find leverages.*LIML, TSLS, GMM and CUE") as caught:
            needs_leverages()
        assert "absorb=" not in str(caught.value)
    with pytest.raises(miv.IVError, match="absorb the controls' dummies too"):
        miv.liml(FORMULA + " + C(firm)", data, absorb="worker")
    monkeypatch.setattr(linked, "TOLERANCE", 1e-30)
    monkeypatch.setattr(linked, "_MOST_STEPS", 5)
    with pytest.raises(miv.IVError, match="effects were not found to"):
        miv.liml(FORMULA, data, absorb=EFFECTS)


def test_a_solver_that_fails_gives_way_to_the_exact_factor(monkeypatch):
    data = panel()
    want = miv.liml(FORMULA, data, absorb=EFFECTS).fit()
    monkeypatch.setattr(basis, "is_worth_iterating", lambda _: True)
    monkeypatch.setattr(linked, "TOLERANCE", 1e-30)
    monkeypatch.setattr(linked, "_MOST_STEPS", 5)
    assert_same(miv.liml(FORMULA, data, absorb=EFFECTS).fit(), want)


def test_the_contrast_of_an_absorbed_effect_plays_no_part():
    data = panel(firms=10)
    first, second = (
        miv.liml(FORMULA, data, absorb=f"{f} + year") for f in ("C(firm, Sum)", "firm")
    )
    assert_same(first.fit("cluster", FIRMS), second.fit("cluster", FIRMS))

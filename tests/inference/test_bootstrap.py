"""The wild bootstraps, against refitting under every pattern of signs."""

import numpy as np
import pytest
from dense_robust import Robust, share_as_large
from numpy.testing import assert_allclose
from robust_designs import DESIGNS, ONE, TWO, panel

import manyiv_sm as miv
from manyiv_sm.inference import bootstrap_t, signs
from manyiv_sm.report import progress

DATA = panel(units=8)
CLUSTERED = "cluster", {"groups": "g"}


@pytest.mark.parametrize("formula, value", [(ONE, [1.2]), (TWO, [1.1, -0.9])])
def test_ar_over_all_patterns(formula, value):
    results = miv.gmm(formula, DATA, weights="weight").fit(*CLUSTERED)
    draws = Robust(results.model, DATA.weight).bootstrap_ar(value, DATA.g)
    test = results.bootstrap_test(value, reps=127)
    assert_allclose([test.statistic, test.pvalue], [draws[0], share_as_large(draws)])
    assert "all 128" in test.distribution and results.bootstrap_test(value, seed=5) == test


@pytest.mark.parametrize("by_rows", [False, True])
@pytest.mark.parametrize(
    "cls, options, rule",
    [
        (miv.TSLS, {}, lambda nu, k, q: 1),
        (miv.Fuller, {"constant": 4}, lambda nu, k, q: 1 + nu - 4 / q),
        (miv.KClass, {"kappa": 0.5}, lambda nu, k, q: 0.5),
    ],
)
def test_t_over_all_patterns(cls, options, rule, by_rows, monkeypatch):
    if by_rows:
        monkeypatch.setattr(bootstrap_t, "BUFFER", 0)
    model = cls.from_formula(ONE, DATA, weights="weight")
    results = model.fit(cov_type="cluster", cov_kwds={"groups": "g"}, **options)
    draws = Robust(model, DATA.weight).bootstrap_t(1.15, DATA.g, rule)
    test = results.bootstrap_test(1.15, "t")
    assert_allclose([test.statistic, test.pvalue], [draws[0], share_as_large(draws)])
    assert test.statistic == pytest.approx(results.t_test("x = 1.15").tvalue.item())


@pytest.mark.parametrize("formula", ["y ~ [x ~ z1 + z2]", "y ~ 0 + [x ~ z1 + z2]"])
def test_without_clusters_rows_are_flipped(formula):
    results, rows = miv.liml(formula, DATA[:9]).fit(), np.arange(9)
    dense = Robust(results.model)
    t, ar = dense.bootstrap_t(0, rows, lambda nu, k, q: 1 + nu), dense.bootstrap_ar([0], rows)
    clustered = results.get_robustcov_results("cluster", groups=rows)
    for method, draws in {"t": t, "ar": ar}.items():
        for test in (fit.bootstrap_test(0, method) for fit in (results, clustered)):
            assert_allclose([test.statistic, test.pvalue], [draws[0], share_as_large(draws)])


@pytest.mark.parametrize("method", ["ar", "t"])
def test_draws_depend_on_the_seed_alone(method, monkeypatch):
    data = panel()
    results = miv.liml(ONE, data, absorb="t").fit("cluster", {"groups": "h"})
    first, second = (results.bootstrap_test(1, method, 499, seed).pvalue for seed in (0, 1))
    assert first != second and abs(first - second) < 0.1 and 500 * first == round(500 * first)
    assert results.bootstrap_test(50, method, 499).pvalue >= 1 / 500
    monkeypatch.setattr(signs, "_BATCH", 1)
    moved = data[::-1].assign(y=1e3 * data.y + 7)
    other = miv.liml(f"{ONE} + C(t)", moved).fit("cluster", {"groups": "h"})
    assert other.bootstrap_test(1e3, method, 499).pvalue == first


@pytest.mark.parametrize("method", ["ar", "t"])
@pytest.mark.parametrize(
    "name, strength", [("cluster-3", 30), ("cluster-3", 0.5), ("hetero-3", 1e5)]
)
def test_a_set_holds_what_the_test_accepts(method, name, strength):
    results = DESIGNS[name].fit(2, strength)
    found = results.conf_set(f"bootstrap-{method}", 0.1, reps=99, seed=3)
    assert found.is_bounded == (strength > 1)
    inside = list(filter(np.isfinite, np.ravel(found.intervals)))
    assert all(results.bootstrap_test(end, method, 99, 3).pvalue > 0.1 for end in inside)
    steps = results.bse[-1] * np.array([-1e-4, 1e-4])
    grid = results.params[-1] + results.bse[-1] * np.tan(np.linspace(-1.5, 1.5, 20))
    for value in [*grid, *np.add.outer(inside, steps).ravel()]:
        assert (value in found) == (results.bootstrap_test(value, method, 99, 3).pvalue > 0.1)


def test_a_long_run_shows_its_progress(monkeypatch, capsys):
    results = miv.tsls(ONE, DATA).fit("HC1")
    results.bootstrap_test()
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "PATIENCE", 0)
    results.bootstrap_test(reps=20_000)
    assert "100%" in capsys.readouterr().err


def test_the_summary_names_it_with_few_clusters():
    model = miv.tsls(ONE, data := panel(units=40))
    for count in (10, len(data)):
        text = str(model.fit("cluster", {"groups": data.index % count}).summary())
        assert ("bootstrap_test" in text) == (count == 10)


@pytest.mark.filterwarnings("ignore:.*eigenvalue")
def test_refusals():
    one, two = (miv.tsls(formula, DATA).fit(*CLUSTERED) for formula in (ONE, TWO))
    for call, cause in [
        (lambda: one.get_robustcov_results("HAC", maxlags=1).bootstrap_test(), "ar_test"),
        (
            lambda: one.get_robustcov_results("cluster", groups=["g", "t"]).bootstrap_test(),
            "ar_test",
        ),
        (
            lambda: one.get_robustcov_results("cluster", groups=DATA.g % 3).bootstrap_test(),
            "3 clusters",
        ),
        (lambda: one.bootstrap_test(method="k"), "'ar', 't'"),
        (lambda: one.bootstrap_test(reps=0), "reps"),
        (lambda: one.bootstrap_test(seed=0.5), "seed"),
        (lambda: two.bootstrap_test({"x": 0}), "together"),
        (lambda: two.bootstrap_test(method="t"), "one endogenous"),
        (lambda: two.conf_set("bootstrap-ar", param="x"), "one endogenous"),
        (lambda: miv.gmm(ONE, DATA).fit().bootstrap_test(method="t"), "k-class"),
    ]:
        with pytest.raises(miv.IVError, match=cause):
            call()

"""The robust CLR, C and LM tests, tF and Stock–Yogo, and the levels of all robust tests."""

import numpy as np
import pytest
from dense_robust import Robust, cluster_pairs, same
from numpy.testing import assert_allclose
from robust_designs import DESIGNS, ONE, TWO, panel, rejections
from scipy import stats

import manyiv_sm as miv
from manyiv_sm.inference.distributions import clr_sf
from manyiv_sm.inference.stock_yogo import critical_values
from manyiv_sm.inference.tf import tf_critical_value

import designs

DATA = panel()
CLUSTERED = "cluster", {"groups": "h"}


def test_against_the_dense_forms():
    results = miv.liml(ONE, DATA, weights="weight").fit(*CLUSTERED)
    dense = Robust(results.model, DATA.weight)
    assert results.rank_test().statistic == pytest.approx(dense.rank_lm(same(DATA.h)))
    for value in (0.9, 1.3, -40):
        statistic, rk = dense.clr(value, cluster_pairs([DATA.h], 3))
        test = results.clr_test(value)
        assert_allclose([test.statistic, test.pvalue], [statistic, clr_sf(statistic, rk, 3)])
        assert results.clr_test(value, many=False) == test
    results = miv.liml(TWO, DATA).fit(*CLUSTERED)
    expected = Robust(results.model).endogeneity_lm(same(DATA.h))
    assert results.endogeneity_test("lm").statistic == pytest.approx(expected)
    assert results.endogeneity_test() == results.endogeneity_test("wald")
    assert f"LM{results.rank_test().statistic:.4g}" in str(results.summary()).replace(
        " ", ""
    ).replace(":", "")


def test_wooldridges_score_test_against_linearmodels():
    theirs = pytest.importorskip("linearmodels.iv").IV2SLS.from_formula(f"{TWO} + 1", DATA).fit()
    ours = miv.tsls(TWO, DATA).fit("HC0").endogeneity_test("lm")
    assert ours.statistic == pytest.approx(theirs.wooldridge_score.stat)


@pytest.mark.parametrize("strength", [0.2, 2, 30, 1e6])
@pytest.mark.parametrize("name", ["hetero-3", "cluster-10", "serial-3"])
def test_the_clr_set_holds_what_the_test_accepts(name, strength):
    results = DESIGNS[name].fit(1, strength)
    found = results.conf_set("clr", 0.1)
    for value in results.params[-1] + results.bse[-1] * np.tan(np.linspace(-1.57, 1.57, 61)):
        assert (value in found) == (results.clr_test(value).pvalue > 0.1)
    for end in filter(np.isfinite, np.ravel(found.intervals)):
        assert results.clr_test(end).pvalue == pytest.approx(0.1)


def test_the_c_test_by_column_and_by_term(frame):
    for engine in ("patsy", "formulaic"):
        results = miv.tsls(designs.ONE, frame, engine=engine).fit("HC1")
        columns = [name for name in results.model.instrument_names if "judge" in name]
        by_term, by_column = (results.overid_test(suspect=s) for s in ("C(judge)", columns))
        assert by_term.statistic == by_column.statistic and by_term.df == 5
    results = miv.tsls("y ~ [x ~ z1 + z2 + z3 + I(z1 + z2)]", frame).fit()
    test = results.overid_test(suspect=["z1", "z2", "z3"])
    assert test.df == 2 and test.statistic == pytest.approx(results.overid_test().statistic)
    with pytest.raises(miv.IVError, match="span 'z1'"):
        results.overid_test(suspect=["z1"])


def test_absorbed_pairs_count_once_in_score_tests():
    data = designs.mixed().assign(pair=np.arange(240) // 2)
    differences = data.select_dtypes("number").diff()[1::2]
    for cov_type in ("nonrobust", "HC1"):
        within = miv.tsls("y ~ [x ~ z1 + z2 + z3] + w", data, absorb="pair").fit(cov_type)
        plain = miv.tsls("y ~ 0 + [x ~ z1 + z2 + z3] + w", differences).fit(cov_type)
        for call in (
            lambda fit: fit.rank_test("lm"),
            lambda fit: fit.endogeneity_test("lm"),
            lambda fit: fit.overid_test(suspect="z3"),
        ):
            assert call(within).statistic == pytest.approx(call(plain).statistic)


def test_tf_against_the_papers_table():
    """Lee, McCrary, Moreira and Porter (2022), Table 3, which rounds up."""
    for F, printed in {
        4: 18.66,
        6.25: 4.92,
        9: 3.65,
        16: 2.8,
        25: 2.46,
        49: 2.16,
        100: 1.97,
    }.items():
        assert printed - 0.01 < tf_critical_value(F, 0.05) <= printed
    assert tf_critical_value(3.84, 0.05) == tf_critical_value(6.6, 0.01) == np.inf


@pytest.mark.parametrize("alpha", [0.05, 0.01])
@pytest.mark.parametrize("mean", [0.5, 2, 5])
def test_tf_is_exact_at_perfect_correlation(alpha, mean):
    f = stats.norm.ppf((np.arange(4000) + 0.5) / 4000) + mean
    rejects = [abs(v * (v - mean) / mean) > tf_critical_value(v * v, alpha) for v in f]
    assert np.mean(rejects) == pytest.approx(alpha, abs=6e-4)


def test_the_tf_interval_is_that_of_tsls_whatever_was_fitted():
    formula = "y ~ [x ~ z2] + w"
    for ours, theirs in [(("many",), ("nonrobust",)), (("HC3",),) * 2, (CLUSTERED,) * 2]:
        tsls = miv.tsls(formula, DATA).fit(*theirs)
        radius = tf_critical_value(tsls.first_stage.table.F.x, 0.01) * tsls.bse.x
        found = miv.fuller(formula, DATA).fit(*ours).conf_set("tf", 0.01)
        assert_allclose(found.intervals, [tsls.params.x + radius * np.array([-1, 1])])
    assert miv.tsls("y ~ [x ~ z4] + w", DATA).fit().conf_set("tf").intervals == [(-np.inf, np.inf)]


@pytest.mark.parametrize(
    "k, g, printed, rtol",
    [
        (1, 1, [np.nan] * 4 + [16.38, 8.96, 6.66, 5.53], 0.03),
        (3, 1, [13.91, 9.08, 6.46, 5.39, 22.30, 12.83, 9.54, 7.80], 0.03),
        (30, 1, [21.42, 11.32, 6.09, 4.29, 86.17, 44.78, 30.72, 23.65], 0.03),
        (4, 2, [11.04, 7.56, 5.57, 4.73, 16.87, 9.93, 7.54, 6.28], 0.07),
    ],
)
def test_against_stock_and_yogos_simulated_tables(k, g, printed, rtol):
    assert_allclose(list(critical_values(k, g).values()), printed, rtol=rtol)


def test_the_stock_yogo_table_ignores_the_covariance():
    table = miv.liml(ONE, DATA).fit(*CLUSTERED).first_stage.stock_yogo
    assert table.index.names == ["criterion", "tolerance"]
    assert table.loc[("size", 0.1), "critical_value"] == critical_values(3, 1)["size", 0.1]
    assert_allclose(table.F, miv.tsls(ONE, DATA).fit().first_stage.table.F.x)
    assert np.isfinite(list(critical_values(5000, 1).values())).all()


@pytest.mark.parametrize(
    "formula, call, cause",
    [
        (TWO, lambda fit: fit.clr_test(), "ar_test or k_test"),
        (
            ONE,
            lambda fit: fit.get_robustcov_results("cluster", groups=DATA.g % 6).clr_test(),
            "bootstrap_test",
        ),
        (ONE, lambda fit: fit.overid_test(suspect=["w"]), "excluded instruments are 'z1'"),
        (ONE, lambda fit: fit.overid_test(suspect=[]), "names no instrument"),
        (TWO, lambda fit: fit.overid_test(suspect=["z1", "z2", "z3"]), "too few"),
        (ONE, lambda fit: fit.overid_test("jackknife", ["z1"]), "'sargan', 'hansen'"),
        (ONE, lambda fit: fit.rank_test("LM"), "'wald', 'lm'"),
        (ONE, lambda fit: fit.endogeneity_test("score"), "'wald', 'lm'"),
        (ONE, lambda fit: fit.conf_set("tf"), "one instrument"),
        ("y ~ [x ~ z1]", lambda fit: fit.conf_set("tf", 0.1), "0.05 or 0.01"),
        (ONE, lambda fit: fit.conf_set("ar", reps=99), "reps and seed"),
    ],
)
def test_refusals(formula, call, cause):
    with pytest.raises(miv.IVError, match=cause):
        call(miv.tsls(formula, DATA).fit(*CLUSTERED))


@pytest.mark.parametrize(
    "design, row, reps, low, high",
    [
        ("cluster-10", "bootstrap t", 400, 0.03, 0.08),
        ("cluster-10", "bootstrap AR", 400, 0.03, 0.08),
        ("hetero-3", "bootstrap t, weak", 400, 0.03, 0.08),
        ("cluster-10", "power, bootstrap AR", 200, 0.45, 1),
        ("cluster-3", "power, bootstrap t", 100, 0.45, 1),
        ("serial-3", "CLR, weak", 1000, 0.01, 0.075),
        ("hetero-15", "power, CLR", 100, 0.6, 1),
        ("hetero-3", "tF, weak", 400, 0.01, 0.075),
        ("cluster-3", "rank, LM", 400, 0.01, 0.075),
        ("cluster-3", "power, rank LM", 100, 0.5, 1),
        ("hetero-3", "endogeneity, LM", 400, 0.02, 0.075),
        ("hetero-3", "power, endogeneity LM", 100, 0.6, 1),
        ("hetero-3", "C test", 400, 0.02, 0.075),
        ("hetero-3", "power, C test", 100, 0.6, 1),
        ("hetero-15", "CUE t", 300, 0.02, 0.075),
        ("cluster-3", "TSLS t, HC3 or crv3", 300, 0.02, 0.08),
        ("cluster-10", "GMM t", 200, 0.15, 0.35),
    ],
)
def test_levels_and_power(design, row, reps, low, high):
    assert low <= rejections(design, row, reps) <= high


def test_score_tests_warn_of_dummies_that_they_count_as_rows():
    data = designs.mixed().assign(pair=np.arange(240) // 2)
    results = miv.tsls("y ~ [x ~ z1 + z2] + C(pair)", data).fit("HC1")
    for call in (results.rank_test, lambda: results.endogeneity_test("lm")):
        with pytest.warns(miv.IVWarning, match="120 controls.*absorb=.*'wald'"):
            call()

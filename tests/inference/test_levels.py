"""Seeded simulations of the tests' levels.

Those that are functions of G and H run through the simulator, whose agreement with full fits
is tested in tests/simulation.
"""

import numpy as np
import pytest

import manyiv_sm as miv
from manyiv_sm.simulation import Design

import designs


@pytest.mark.parametrize("concentration", [0, 5, 50, 300, 5000])
@pytest.mark.parametrize("rho", [0, 0.5, -0.9])
def test_the_many_instrument_clr_at_any_strength(concentration, rho):
    level = Design(100, 50, concentration, rho).level_table()["level"]
    assert 0.04 < level["clr_many"] < 0.07
    assert 0.045 < level["ar"] < 0.055


@pytest.mark.parametrize("rho", [0.1, 0.7])
def test_lr_and_overidentification_with_many_instruments(rho):
    level = Design(100, 50, 50, rho).level_table()["level"]
    assert 0.035 < level["lr_many"] < 0.07
    assert 0.035 < level["overid_many"] < 0.07
    assert level["lr"] > 0.12


def test_the_adjusted_t_has_the_right_sign_far_from_the_null():
    design = Design.from_alpha(100, 30, 30, 1)
    below = design.draw(null=3)["t_adjusted"]
    assert (below < -1.96).mean() > 0.95 and (below > 1.96).mean() < 0.005


@pytest.mark.parametrize("concentration", [0, 40, 400])
def test_the_clr_of_two_regressors_is_safe_with_many_instruments(concentration):
    rng, pvalues = np.random.default_rng(0), []
    Z1, Z2 = designs.normal_instruments(rng, 151, 50)
    signal = np.column_stack([designs.signal(rng, Z2, Z1, concentration) for _ in range(2)])
    for _ in range(500):
        u, e = rng.normal(size=151), rng.normal(size=(151, 2))
        res = miv.LIML(*designs.arrays(u, signal + 0.5 * u[:, None] + 0.87 * e, Z1, Z2)).fit()
        pvalues.append(
            [res.clr_test().pvalue, res.clr_test({"x1": 0}).pvalue, res.ar_test({"x1": 0}).pvalue]
        )
    assert (designs.rate(pvalues) < 0.07).all()
    assert "conservative" in res.clr_test().name


@pytest.mark.parametrize("cov_type", ["HC1", "cluster"])
def test_robust_tests_under_clusters_and_heteroskedasticity(cov_type):
    rng, n, pvalues = np.random.default_rng(1), 480, []
    cluster = np.arange(n) // (4 if cov_type == "cluster" else 1)
    cov_kwds = {"groups": cluster} if cov_type == "cluster" else None
    for _ in range(700):
        *Z2, u, e = rng.normal(size=(5, n)) + rng.normal(size=(5, n))[:, cluster]
        u, Z2, ones = u * (0.5 + abs(Z2[0]) / 2), np.array(Z2).T, np.ones(n)
        weak = miv.LIML(*designs.arrays(u, u + e, ones, Z2)).fit(cov_type, cov_kwds)
        strong = miv.TSLS(*designs.arrays(u, Z2.sum(axis=1) + e, ones, Z2)).fit(cov_type, cov_kwds)
        tests = (
            weak.ar_test(),
            weak.k_test(),
            weak.rank_test(),
            strong.overid_test(),
            strong.endogeneity_test(),
        )
        pvalues.append([*(test.pvalue for test in tests), strong.pvalues[-1]])
    assert np.all((designs.rate(pvalues) > 0.025) & (designs.rate(pvalues) < 0.09)), designs.rate(
        pvalues
    )


@pytest.mark.parametrize("n_controls", [1, 60])
@pytest.mark.filterwarnings("ignore:The cross-fit variance")
def test_the_jackknife_ar_with_irrelevant_instruments(n_controls):
    rng, pvalues = np.random.default_rng(2), []
    Z1, Z2 = designs.normal_instruments(rng, 300, 40, n_controls)
    for _ in range(600):
        u, e = rng.normal(size=(2, 300)) * (0.3 + abs(Z2[:, 0]))
        res = miv.UJIVE(*designs.arrays(u + Z1.sum(axis=1), u + e, Z1, Z2)).fit()
        pvalues.append(res.jackknife_ar_test().pvalue)
    assert 0.035 < designs.rate(pvalues) < 0.08


@pytest.mark.parametrize(("cls", "n_controls"), [(miv.HFUL, 1), (miv.UJIVE, 30)])
def test_jackknife_overidentification(cls, n_controls):
    rng, pvalues = np.random.default_rng(3), []
    Z1, Z2 = designs.normal_instruments(rng, 200, 25, n_controls)
    signal = designs.signal(rng, Z2, Z1, 200)
    for _ in range(500):
        u, e = rng.normal(size=(2, 200)) * (0.3 + abs(Z2[:, 0]))
        pvalues.append(
            cls(*designs.arrays(u, signal + 0.5 * u + e, Z1, Z2)).fit().overid_test().pvalue
        )
    assert 0.025 < designs.rate(pvalues) < 0.08

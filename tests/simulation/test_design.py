"""The simulator against the papers, against full fits and against the theory."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import manyiv_sm as miv
from manyiv_sm.linalg.moments import Moments, moment_sums
from manyiv_sm.linalg.reduction import Reduction
from manyiv_sm.simulation import Design, TwoSampleDesign, replications

import designs

# Matsushita (2007), Tables 1-3: five quantiles and four rates (%) of t, t_many and t_adjusted.
# The second half of Table 1 is that of a concentration of 50, not the printed 30, and Table 3
# has lost the sign of -1.98.
TABLES = {
    (30, 3, 30, 0.1): """-1.72 -1.34 .01 1.28 1.60 5.8 11.1 9.9 4.4
        -1.61 -1.26 .01 1.19 1.50 4.7 9.6 8.2 3.4
        -1.74 -1.31 .01 1.30 1.69 5.9 10.4 10.3 5.4""",
    (30, 3, 50, 1): """-1.95 -1.48 -.01 1.13 1.39 8.0 13.2 6.8 2.3
        -1.92 -1.45 -.01 1.10 1.37 7.6 12.7 6.3 2.0
        -1.66 -1.29 -.01 1.26 1.63 5.2 10.2 9.6 4.8""",
    (100, 30, 30, 0.1): """-2.27 -1.85 0 1.71 2.04 13.1 19.5 18.3 11.1
        -1.57 -1.23 0 1.15 1.43 4.1 9.2 7.4 2.7
        -1.86 -1.39 0 1.36 1.77 6.8 11.7 11.4 6.4""",
    (100, 30, 30, 1): """-2.60 -1.95 .01 1.23 1.42 13.5 19.1 8.4 1.6
        -2.00 -1.51 .01 .96 1.13 8.4 13.3 2.3 .2
        -1.67 -1.29 .01 1.21 1.50 5.3 10.1 8.5 3.2""",
    (100, 50, 50, 0.1): """-2.50 -2.02 0 1.85 2.28 15.3 21.4 20.0 13.2
        -1.65 -1.29 0 1.19 1.50 5.1 10.2 8.2 3.4
        -1.86 -1.41 0 1.35 1.78 7.1 12.0 11.1 6.3""",
    (100, 50, 50, 1): """-2.62 -1.98 -.01 1.38 1.62 13.8 19.3 12.1 4.7
        -1.97 -1.48 -.01 1.03 1.24 8.0 13.1 4.2 .7
        -1.68 -1.28 -.01 1.25 1.57 5.5 10.1 9.4 4.3""",
}


@pytest.mark.parametrize("key", TABLES)
def test_matsushitas_tables(key):
    printed = np.array(TABLES[key].split(), dtype=float).reshape(3, 9).T
    ours = Design.from_alpha(*key).null_table(100_000)[["t", "t_many", "t_adjusted"]].to_numpy()
    assert_allclose(ours[:5], printed[:5], atol=0.07, rtol=0)
    assert_allclose(100 * ours[5:9], printed[5:], atol=1, rtol=0)


def statistics_of(res, null):
    return {
        "liml": res.params["x"],
        "t_many": (res.params["x"] - null) / res.bse["x"],
        "t_adjusted": res.adjusted_t_test(null).statistic,
        "ar": res.ar_test(null).statistic,
        "k": res.k_test(null).statistic,
        "clr": res.clr_test(null, many=False).statistic,
        "p_lr_many": res.lr_test(null).pvalue,
    }


def test_direct_draws_have_the_distribution_of_full_fits():
    design = Design(20, 6, 15, 0.6, beta=2, n_controls=3, scale=2)
    fits = [
        statistics_of(miv.liml(design.formula, design.sample(seed)).fit(), 2) for seed in range(500)
    ]
    draws = design.draw()
    for name in fits[0]:
        assert stats.ks_2samp([fit[name] for fit in fits], draws[name]).pvalue > 0.005, name


@pytest.mark.parametrize("errors", ["t(3)", "chi2", lambda rng, size: rng.choice([-1.0, 1], size)])
def test_a_draw_from_rows_is_the_fit_of_its_sample(errors):
    design = Design(40, 5, 30, 0.5, errors, beta=1, n_controls=2)
    model, drawn = miv.liml(design.formula, design.sample(3)), design.draw(1, 3).iloc[0]
    expected = statistics_of(model.fit(), 1) | {"p_overid": model.fit().overid_test().pvalue}
    expected["t_nonnormal"] = model.fit("many-nonnormal").t_test("x = 1").tvalue.item()
    assert_allclose(drawn[list(expected)], list(expected.values()), rtol=1e-8)


def test_a_two_sample_draw_is_the_fit_of_its_sample():
    design = TwoSampleDesign(60, 90, 6, 80, "chi2", instrument_correlation=0.5, exposure_variance=3)
    drawn = design.draw(1, 4).iloc[0]
    for name, cls in (("lvr", miv.TwoSampleLVR), ("tsls", miv.TwoSampleTSLS)):
        res = cls.from_formula(design.formula, *design.sample(4)).fit()
        assert_allclose(
            [drawn[name], drawn[f"t_{name}"]],
            [res.params["x"], (res.params["x"] - 1) / res.bse["x"]],
        )


def test_the_interpolated_clr_rejects_as_the_test_does():
    design = Design(30, 12, 10, 0.7, "t")
    for seed in range(25):
        res = miv.liml(design.formula, design.sample(seed)).fit()
        for name, many in (("clr", False), ("clr_many", True)):
            pvalue = res.clr_test(many=many).pvalue
            if seed < 3:
                assert design._margins(design.draw(1, seed), pvalue)[name].item() == pytest.approx(
                    1, abs=2e-3
                )
            assert (design._margins(design.draw(1, seed), 0.2)[name].item() > 1) == (pvalue < 0.2)


def test_liml_meets_the_bound_and_bias_adjusted_tsls_does_not():
    design = Design(2000, 1000, 1000, 0.7)
    table, theory = design.bias_table(40_000), design.approximations
    variance = table["spread"] ** 2 * design.concentration
    assert theory.efficiency_bound == pytest.approx(1 + 1.5 * 0.51)
    assert variance["liml"] == pytest.approx(theory.efficiency_bound, rel=0.04)
    assert variance["bias_adjusted"] == pytest.approx(theory.bias_adjusted_variance, rel=0.04)
    assert variance["bias_adjusted"] > 1.5 * variance["liml"]
    assert table.loc["tsls", "median_bias"] == pytest.approx(theory.tsls_bias, rel=0.01)
    two = TwoSampleDesign(300, 300, 150, 150, shared_instruments=True)
    assert two.bias_table(6000).loc["lvr", "spread"] ** 2 * 150 == pytest.approx(
        two.efficiency_bound, rel=0.08
    )


def distance(values, cdf):
    x = np.quantile(values, np.linspace(0.02, 0.98, 49))
    return np.abs(cdf(x) - np.linspace(0.02, 0.98, 49)).max()


def test_each_approximation_improves_on_the_last():
    design = Design.from_alpha(300, 100, 150, 1)
    draws, theory = design.draw(100_000), design.approximations
    liml = draws["liml"] * np.sqrt(150)
    errors = [
        distance(liml, cdf)
        for cdf in (theory.large_sample_cdf, theory.many_instrument_cdf, theory.liml_cdf)
    ]
    assert errors == sorted(errors, reverse=True) and errors[-1] < 0.008
    assert (
        distance(draws["t_many"], theory.t_cdf) < 0.008 < distance(draws["t_many"], stats.norm.cdf)
    )


@pytest.mark.parametrize(
    ("design", "name"),
    [
        (Design(10**6, 5, 4, 0.8), "lr_weak_cdf"),
        (Design(10**6, 2000, 2000, 0.3), "lr_many_weak_cdf"),
        (Design(10**7, 3000, 0, 0.3), "lr_unidentified_cdf"),
    ],
)
def test_the_weak_limits_of_lr(design, name):
    assert distance(design.draw(50_000)["lr"], getattr(design.approximations, name)) < 0.01


def test_power():
    design, betas = Design(10_000, 3, 10_000, 0.5), [-0.03, 0, 0.02]
    assert_allclose(
        design.power(betas, 20_000)["lr"], design.approximations.lr_power(betas), atol=0.015
    )
    weak = Design.from_alpha(100, 30, 30, 1)
    corrected = weak.power([0, 0.5], size_corrected=True)
    assert_allclose(corrected.loc[0], 0.05, atol=0.001)
    assert (
        weak.power([0]).loc[0, "lr"] > 0.1
        and corrected.loc[0.5, "clr"] > corrected.loc[0.5, "ar"] + 0.2
    )


def test_from_results():
    truth = Design(3000, 40, 400, -0.6, beta=3, n_controls=4, scale=5)
    design = Design.from_results(miv.tsls(truth.formula, truth.sample()).fit())
    assert (design.df_resid, design.n_instruments, design.n_controls) == (3000, 40, 4)
    assert_allclose(
        [design.concentration, design.rho, design.beta, design.scale], [400, -0.6, 3, 5], rtol=0.15
    )
    assert design.bias_table().loc["tsls", "median_bias"] == pytest.approx(
        5 * truth.approximations.tsls_bias, rel=0.25
    )
    assert design.level_table().loc["t_tsls", "level"] > 0.15
    with pytest.raises(miv.IVError, match="one endogenous regressor"):
        Design.from_results(miv.liml(designs.TWO, designs.mixed()).fit())
    with pytest.warns(miv.IVWarning, match="constant variance"):
        Design.from_results(miv.liml(designs.ONE, designs.mixed()).fit("HC1"))


def test_runs_are_seeded_bounded_and_show_progress(capsys):
    design = Design(2000, 5, 30, 0.5, "t")
    assert design.draw(20).equals(design.draw(20)) and not design.draw(20).equals(
        design.draw(20, 1)
    )
    assert not capsys.readouterr().err
    tracemalloc.start()
    design.draw(3000, progress=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000 * design.nobs * 2 * 8 and "100%" in capsys.readouterr().err


def test_plots_and_refusals(ax):
    design = Design(50, 5, 30, 0.5)
    assert design.plot_cdf(reps=500, ax=ax) is ax and len(ax.lines) == 5
    assert design.plot_cdf("t", reps=500, ax=ax) is design.plot_power([0, 1], ax=ax, reps=200) is ax
    assert TwoSampleDesign(50, 50, 5, 30).plot_cdf(200, ax=ax) is ax
    for options in (
        {"rho": 1},
        {"concentration": -1},
        {"df_resid": 0.5},
        {"errors": "t(2)"},
        {"errors": "cauchy"},
    ):
        with pytest.raises(miv.IVError, match=next(iter(options))):
            Design(**{"df_resid": 50, "n_instruments": 5, "concentration": 30} | options)


def elliptical_t_ratios(sizes, concentration, rho, df, reps):
    """LIML's "many-elliptical" t-ratio with groups as instruments and multivariate t errors."""
    rng, group = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    n, k = len(group), len(sizes) - 1
    signal = rng.normal(size=k + 1)[group]
    signal = (signal - signal.mean()) / signal.std() * np.sqrt(concentration / n)
    pooling, ratios = sparse.csr_array((np.ones(n), (group, np.arange(n)))), []
    for _ in range(reps // 200):
        rows = rng.normal(size=(n, 200, 2)) @ [[1, rho], [0, np.sqrt(1 - rho**2)]]
        rows *= np.sqrt((df - 2) / rng.chisquare(df, (n, 200, 1)))
        rows[..., 1] += signal[:, None]
        means = (pooling @ rows.reshape(n, -1) / sizes[:, None])[group].reshape(rows.shape)
        parts = [each.swapaxes(0, 1) for each in (means - rows.mean(axis=0), rows - means)]
        reduction = Reduction(*(p.swapaxes(1, 2) @ p for p in parts), n, 1, k, np.zeros(1))
        leverages = 1 / sizes[group], np.full(n, 1 / n)

        def moments(beta, reduction=reduction, parts=parts, leverages=leverages):
            return Moments(*moment_sums(reduction, reduction.vector(beta), *parts, *leverages))

        ratios.append(replications.replicate(reduction, 0, moments)["t_elliptical"])
    return np.concatenate(ratios)


def test_the_expansion_under_elliptical_errors():
    sizes, x = np.array([1] * 100 + [2] * 20 + [72] * 5), np.array([-1.5, -1, 1, 1.5])
    theory, h = Design(375, 124, 120, 0.6).approximations, np.repeat(1 / sizes, sizes)
    expansion = theory.t_elliptical_cdf(x, 3, h)
    simulated = np.mean(elliptical_t_ratios(sizes, 120, 0.6, 6, 20_000)[:, None] <= x, axis=0)
    assert (
        abs(simulated - expansion).max() < 0.012 < abs(simulated - theory.large_sample_cdf(x)).max()
    )

    # (3.6) and (3.8) as printed, with the paper's estimate of eta and K2 - 1 instruments.
    shift, n = 124 / 375, len(h)
    eta = (1 + shift) ** 2 * np.mean((h - 1 / n) ** 2) - (shift * (1 - 1 / n)) ** 2
    variance = 1 / 120 + (123 * (1 + 123 / 375) + n * eta) * (1 - 0.36) / 120**2
    printed = stats.norm.cdf(x) - np.sqrt(variance) * 0.6 * x**2 * stats.norm.pdf(x)
    assert_allclose(expansion, printed, atol=1e-4)
    assert_allclose(theory.t_elliptical_cdf(x, 0, h), theory.t_cdf(x))
    assert_allclose(theory.t_elliptical_cdf(x, 9, np.full(500, 0.25)), theory.t_cdf(x))
    with pytest.raises(miv.IVError, match="leverages must"):
        theory.t_elliptical_cdf(x, 3, 1 / sizes)

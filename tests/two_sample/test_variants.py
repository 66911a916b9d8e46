"""Overlap, robust losses, selection, the score tests and the other estimators on summaries."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from mr_designs import CURSE, TUKEY, coverage, gwas
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import manyiv_sm as miv
from manyiv_sm.estimators.losses import LOSSES
from manyiv_sm.inference.distributions import clr_sf

from references import data_of, dataset, having

LVR, IVW = miv.TwoSampleLVR.from_summary, miv.TwoSampleTSLS.from_summary
PSI = {
    "l2": lambda r: r,
    "huber": lambda r: np.clip(r, -1.345, 1.345),
    "tukey": lambda r: r * (1 - (r / 4.685) ** 2) ** 2 * (np.abs(r) < 4.685),
}


def model_of(case):
    data, options = data_of(case), dict(case["from_summary"])
    if "error_ratio" in case:
        data = data.assign(se_outcome=case["error_ratio"] * data.se_exposure)
    inputs = [data]
    if "exposures" in case:
        inputs = [data[[f"{kind}_exp{j}" for j in case["exposures"]]] for kind in ("gamma", "se")]
        inputs += [data.gamma_out1, data.se_out1]
        table = dataset("hdl_subfractions_cor.csv").to_numpy()[:, 1:].astype(float)
        options["exposure_corr"] = table[:3, :3]
        options |= {"outcome_corr": table[-1, :3]} if "outcome_corr" in options else {}
    return getattr(miv, case["model"]).from_summary(*inputs, **options)


@having("mr_options")
def test_against_the_r_packages(case):
    results = model_of(case).fit(**case["fit"])
    for name, expected in case["values"].items():
        if name in ("k", "clr"):
            found = [getattr(results, f"{name}_test")(value).pvalue for value in case["nulls"]]
        elif name.startswith("variants:"):
            found = results.variants.loc[case["variants"], name.split(":")[1]]
        elif ":" in name:
            found = results.compare().loc[tuple(name.split(":"))]
        else:
            found = getattr(results, {"estimate": "params", "se": "bse"}.get(name, name))
        # The peer's CLR p-values come from a coarse quadrature.
        rtol, atol = case["rtol"].get(name, case["rtol"]["*"]), 2e-5 * (name == "clr")
        assert_allclose(found, expected, rtol=rtol, atol=atol, err_msg=name)


def outside(function, low, high):
    """The mean of a function of a standard normal that lies outside an interval."""
    mass = stats.norm.cdf(low) + stats.norm.sf(high)

    def weighted(r):
        return function(r) * np.exp(-r * r / 2) / np.sqrt(2 * np.pi) / mass

    ranges = [(min(low, 0) - 12, low), (high, max(high, 0) + 12)]
    knots = [-4.685, -1.345, 1.345, 4.685]
    return sum(
        integrate.quad(weighted, a, b, points=[k for k in knots if a < k < b] or None)[0]
        for a, b in ranges
    )


@pytest.mark.parametrize("loss", PSI)
@pytest.mark.parametrize("low, high", [(0, 0), (-1, 3), (-40, 0.5), (2, 30), (-12, 9)])
def test_truncated_moments(loss, low, high):
    powers = (0, 1), (1, 1), (0, 2), (1, 2), (2, 2)
    expected = [outside(lambda r, i=i, j=j: r**i * PSI[loss](r) ** j, low, high) for i, j in powers]
    found = LOSSES[loss].moments(np.array([low], float), np.array([high], float))[:5, 0]
    assert_allclose(found, expected, rtol=1e-7, atol=1e-9)


def pieces(data, beta, tau2=0.0, corr=0.0):
    """r, w, t, m and the purged effect of each variant."""
    x, s, y, o = (data[name].to_numpy() for name in data.columns[1:])
    t, m = o**2 - 2 * beta * corr * o * s + beta**2 * s**2 + tau2, corr * o * s - beta * s**2
    purged = x - m * (y - beta * x) / t
    return (y - beta * x) / np.sqrt(t), purged / np.sqrt(t), t, m, purged


@pytest.mark.parametrize("loss", PSI)
def test_the_selected_estimate_solves_its_equations(loss):
    data, cut = gwas(3, **CURSE | {"count": 2000, "tau": 2, "corr": 0.3}), stats.norm.isf(2.5e-8)
    results = LVR(data, outcome_corr=0.3, selected=5e-8).fit(loss=loss, overdispersion=True)
    r, w, t, m, purged = pieces(data, results.params.item(), results.tau2, 0.3)
    limits = np.sort([(side * cut * data.se_exposure - purged) * t**0.5 / m for side in (-1, 1)], 0)
    psi, limits = PSI[loss], np.clip(limits.T, -30, 30)
    slope = w * (psi(r) - [outside(psi, *each) for each in limits])
    spread = r * psi(r) - [outside(lambda v: v * psi(v), *each) for each in limits]
    for terms in (slope, data.se_exposure**2 / t * spread):
        assert abs(terms.sum()) < 1e-6 * np.abs(terms).sum() and results.tau2 > 0


@pytest.mark.parametrize("loss", ["huber", "tukey"])
def test_the_robust_estimate_and_its_error(loss):
    data, psi = gwas(0, outliers=0.05, corr=-0.4), PSI[loss]
    results = LVR(data, outcome_corr=-0.4).fit(loss=loss)
    beta = optimize.brentq(lambda b: (p := pieces(data, b, 0, -0.4))[1] @ psi(p[0]), 0.4, 0.7)
    r, w, t, m, _ = pieces(data, beta, 0, -0.4)
    delta, c1 = (outside(f, 0, 0) for f in (lambda v: v * psi(v), lambda v: psi(v) ** 2))
    near, W = np.abs(r) <= 4.685, (data.se_exposure**2 - m**2 / t) / t
    information = np.sum((w**2 + (r**2 - 2) * W)[near])
    meat = c1 * (information + W[near].sum()) + np.sum((w * psi(r))[~near] ** 2)
    assert_allclose(
        [results.params.item(), results.bse.item()], [beta, meat**0.5 / delta / information]
    )
    r, w, *_ = pieces(data, 0.45, 0, -0.4)
    assert results.k_test(0.45).statistic == pytest.approx((w @ psi(r)) ** 2 / (c1 * w @ w))
    assert results.ar_test(0.45) == results.clr_test(0.45) == results.k_test(0.45)
    assert "K set" in str(results.summary()) and loss.capitalize() in str(results.summary())


def test_k_and_clr_with_ld_and_overlap():
    data, ld = gwas(1, 12, F=4), 0.4 ** np.abs(np.subtract.outer(range(12), range(12)))
    results, (x, s, y, o) = (
        LVR(data, ld=ld, outcome_corr=0.3).fit(),
        data.to_numpy()[:, 1:].T.astype(float),
    )
    joint = np.kron([[1, 0.3], [0.3, 1]], ld) * np.outer(np.append(o, s), np.append(o, s))
    change = np.kron([[1, -0.2], [0, 1]], np.eye(12))
    (t, _), (m, V) = (np.hsplit(half, 2) for half in np.vsplit(change @ joint @ change.T, 2))
    weighted = np.linalg.solve(t, y - 0.2 * x)
    purged = x - m @ weighted
    AR, K = (
        (y - 0.2 * x) @ weighted,
        (purged @ weighted) ** 2 / (purged @ np.linalg.solve(t, purged)),
    )
    R = purged @ np.linalg.solve(V - m @ np.linalg.solve(t, m.T), purged)
    LR = (AR - R + np.sqrt((AR + R) ** 2 - 4 * R * (AR - K))) / 2
    assert_allclose(
        [results.k_test(0.2).statistic, results.clr_test(0.2).pvalue], [K, clr_sf(LR, R, 12)]
    )


@pytest.mark.parametrize("F", [1.1, 3, 1e4])
@pytest.mark.parametrize(
    "method, options",
    [("k", {}), ("clr", {}), ("k", {"overdispersion": True}), ("k", {"loss": "huber"})],
)
@pytest.mark.filterwarnings("ignore:The instruments are too weak")
def test_a_set_holds_what_the_test_accepts(method, options, F):
    results = LVR(gwas(2, 25, F, tau=0.5)).fit(**options)
    found, test = results.conf_set(method), getattr(results, f"{method}_test")
    assert results.params.item() in found
    for value in np.tan(np.linspace(-1.56, 1.56, 101)):
        assert (value in found) == (test(value).pvalue > 0.05)
    for end in filter(np.isfinite, np.ravel(found.intervals)):
        assert test(end).pvalue == pytest.approx(0.05, rel=1e-4)


def test_egger_is_a_weighted_regression():
    data = gwas(0, 20, tau=3)
    signs, row = np.sign(data.beta_exposure), LVR(data).fit().compare().loc["MR-Egger"]
    line = sm.WLS(
        signs * data.beta_outcome, sm.add_constant(signs * data.beta_exposure), data.se_outcome**-2
    ).fit()
    expected = [*line.params, line.pvalues.iloc[0], *line.conf_int().iloc[1]]
    assert_allclose(
        list(row[["intercept", "estimate", "intercept_pvalue", "lower", "upper"]]), expected
    )
    assert list(IVW(data[:2]).fit(debiased=True).compare().index) == ["IVW", "LVR", "Debiased IVW"]


@pytest.mark.parametrize("count, rtol", [(30, 1e-9), (400, 0.05)])
@pytest.mark.parametrize(
    "build, options", [(IVW, {}), (IVW, {"debiased": True}), (LVR, {}), (LVR, TUKEY)]
)
def test_leaving_one_out(build, options, count, rtol):
    """By refitting, and above 200 variants by one Newton step."""
    data = gwas(0, count, tau=1.5)
    results = build(data).fit(**options)
    table, beta = results.variants, results.params.item()
    assert table.weight.sum() == pytest.approx(1)
    assert_allclose(table.residual, pieces(data, beta, results.tau2)[0])
    for name, change in (table.leave_one_out - beta).sort_values(key=abs)[-3:].items():
        refit = build(data.query(f"SNP != '{name}'")).fit(**options)
        assert change == pytest.approx(refit.params.item() - beta, rel=rtol)


def test_saving_and_the_summary():
    data = gwas(0, **CURSE)
    assert "selected=" in str(LVR(data).fit().summary())
    with pytest.warns(miv.IVWarning, match="miss selected=1e-09"):
        fits = [LVR(data, selected=1e-9, outcome_corr={"exposure": 0.1}).fit(**TUKEY)]
    text = str(fits[0].summary())
    assert "p < 1e-09" in text and "outcome_corr" in text and "selected=" not in text
    for results in [*fits, IVW(data).fit(debiased=True, overdispersion=True)]:
        loaded = pickle.loads(pickle.dumps(results))
        assert str(loaded.summary()) == str(results.summary())
        pd.testing.assert_frame_equal(loaded.compare(), results.compare())
    pd.testing.assert_frame_equal(loaded.variants, results.variants)


def test_units_do_not_matter():
    data = gwas(1, **CURSE | {"tau": 1.5})
    scaled = data.assign(
        **{n: data[n] * (1e5 if "outcome" in n else 1e-3) for n in data.columns[1:]}
    )
    for model in ({}, {"selected": 5e-8}):
        first, second = (LVR(each, **model).fit(**TUKEY) for each in (data, scaled))
        assert_allclose(
            [*second.params, *second.bse], 1e8 * np.append(first.params, first.bse), rtol=1e-6
        )


def test_plots(ax):
    results = LVR(gwas(0, 40, outliers=0.05).assign(SNP=lambda d: "$" + d.SNP)).fit(loss="tukey")
    labels = results.plot_effects(ax=ax).get_legend_handles_labels()[1]
    assert [label.split(":")[0] for label in labels] == [
        "LVR",
        "IVW",
        "MR-Egger",
        "Weighted median",
    ]
    assert {text.get_text() for text in ax.texts} == {r"\$rs0", r"\$rs1"}
    ax.clear()
    assert_allclose(
        results.plot_effects(ax=ax, kind="funnel").lines[0].get_xdata(), results.variants.ratio
    )
    ax.clear()
    shown = results.plot_effects(ax=ax, kind="leave-one-out").lines[-1].get_xdata()
    assert len(shown) == 30 and set(shown) <= set(results.variants.leave_one_out)


def test_refusals():
    data, ld = gwas(0, 12, F=300), np.eye(12)
    strong = data[abs(data.beta_exposure / data.se_exposure) > 2]
    for call, cause in [
        (lambda: LVR(data, outcome_corr=1), "positive"),
        (lambda: LVR(data, outcome_corr=[0.1, 0.2]), "one for each"),
        (lambda: LVR(data, selected=5), "p-value"),
        (lambda: LVR(data, ld=ld, selected=0.5), "ld"),
        (lambda: LVR(data, ld=ld).fit(loss="huber"), "no ld"),
        (lambda: LVR(data).fit(loss="huber", constant=1), "no constant"),
        (lambda: LVR(data).fit(cov_type="HC1"), "individual data"),
        (lambda: LVR(data, ld=ld).fit().variants, "no ld"),
        (lambda: LVR(data).fit().plot_effects(kind="forest"), "'funnel'"),
        (lambda: LVR(strong, selected=0.05).fit(constant=1), "no constant"),
        (lambda: LVR(strong, selected=0.05).fit().k_test(), "conf_int"),
        (lambda: IVW(strong, selected=0.05).fit(), "TwoSampleLVR"),
        (lambda: IVW(data).fit(overdispersion=True).k_test(), "overdispersed IVW"),
        (lambda: IVW(data, ld=ld).fit(debiased=True), "no ld"),
    ]:
        with pytest.raises(miv.IVError, match=cause):
            call()
    with pytest.warns(miv.IVWarning, match="not positive definite"):
        IVW(data.assign(se_exposure=10.0)).fit(debiased=True)


@pytest.mark.parametrize(
    "design, test, reps",
    [
        ("overlap", "t", 300),
        ("outliers", "t", 100),
        ("curse", "t", 150),
        ("weak", "clr", 300),
        ("weak, overdispersed", "ar", 300),
    ],
)
def test_coverage(design, test, reps):
    """Within 2.5 standard errors of 95%."""
    assert abs(coverage(design, reps, [test]) - 0.95) < 2.5 * np.sqrt(0.05 * 0.95 / reps)


def test_power_and_what_goes_wrong_without_the_corrections():
    assert coverage("overlap", 50, corrected=False) < 0.5 > coverage("curse", 30, corrected=False)
    ar, k, clr = coverage("weak", 100, ["ar", "k", "clr"], value=-0.3)
    assert max(k, clr) < 0.5 and clr < ar


@pytest.mark.filterwarnings("ignore:The instruments are too weak")
def test_overdispersion_with_nearly_irrelevant_variants():
    for seed in range(12):
        assert (
            LVR(gwas(seed, 8, 1.1, tau=3, outliers=0.2), outcome_corr=0.5)
            .fit(overdispersion=True)
            .tau2
            >= 0
        )

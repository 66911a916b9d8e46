"""Two samples of individual data."""

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv, pinv
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import manyiv_sm as miv
from manyiv_sm.simulation import TwoSampleDesign

import designs
from dense import projector

ONE, TWO = designs.ONE, designs.TWO


@pytest.fixture
def samples():
    return designs.mixed(300, 1).drop(columns=["x", "x2"]), designs.mixed(200, 2).drop(columns="y")


def draw(rng, Z, pi, beta, errors=None):
    """The arguments of a model with an intercept and one control, of coefficients 1 and 2."""
    errors = errors or rng.normal
    W = [np.column_stack([np.ones(len(z)), z[:, 0] + z[:, -1] ** 2]) for z in Z]
    x = [z @ pi + w[:, 1:] for z, w in zip(Z, W, strict=True)]
    y = x[0] @ beta + W[0] @ [1, 2] + errors(size=len(Z[0]))
    noise = errors(size=x[1].shape) @ linalg.cholesky(0.5 + 0.5 * np.eye(len(beta)))
    return (y, x[1] + noise, *Z), {"outcome_controls": W[0], "exposure_controls": W[1]}


def reduced_forms(inputs, controls):
    """For each sample: the instruments' coefficients, A, Ω, q and the controls' coefficients."""
    found = []
    for Y, Z, W in zip(inputs[:2], inputs[2:], controls.values(), strict=True):
        Y, both = Y.reshape(len(Y), -1), np.column_stack([W, Z])
        coefficients, left, q = pinv(both) @ Y, Y - projector(both) @ Y, len(Y) - both.shape[1]
        found.append(
            (coefficients[2:], Z.T @ (Z - projector(W) @ Z), left.T @ left / q, q, coefficients[:2])
        )
    return found


@pytest.mark.parametrize("g", [1, 2])
def test_estimates_against_dense(g):
    rng = np.random.default_rng(g)
    inputs, controls = draw(
        rng, [rng.normal(size=(n, 12)) for n in (150, 90)], rng.normal(size=(12, g)) / 3, np.ones(g)
    )
    (pi, A1, omega11, _, on_y), (Pi, A2, omega22, _, on_x) = reduced_forms(inputs, controls)
    centring = pinv(controls["outcome_controls"]) @ inputs[2]
    on_y, on_x = on_y + centring @ pi, on_x + centring @ Pi

    def variance(beta):
        return omega11 * inv(A1) + beta @ omega22 @ beta * inv(A2)

    def objective(beta):
        return (pi[:, 0] - Pi @ beta) @ inv(variance(beta)) @ (pi[:, 0] - Pi @ beta)

    res = miv.TwoSampleLVR(*inputs, **controls).fit()
    least = optimize.minimize(objective, np.ones(g), tol=1e-10)
    assert_allclose(res.params, np.append(on_y[:, 0] - on_x @ least.x, least.x), rtol=1e-6)
    assert res.overid_test().statistic == pytest.approx(least.fun)
    assert res.ar_test(0.5).statistic == pytest.approx(objective(np.full(g, 0.5)) / 12)
    assert_allclose(res.first_stage.table["F"], np.diag(Pi.T @ A2 @ Pi) / np.diag(omega22) / 12)

    for method, A in (("profile", A1), ("published", A2)):
        tsls, W = miv.TwoSampleTSLS(*inputs, **controls).fit(method), inv(Pi.T @ A @ Pi) @ Pi.T @ A
        assert_allclose(tsls.params[2:], W @ pi[:, 0])
        assert_allclose(tsls.cov_params()[2:, 2:], W @ variance(W @ pi[:, 0]) @ W.T)

    G = np.block([[pi.T @ A1 @ pi, pi.T @ A2 @ Pi], [Pi.T @ A2 @ pi, Pi.T @ A2 @ Pi]])
    omega = linalg.block_diag(omega11, omega22)
    shifted = G - (linalg.eigh(G, omega)[0][0] - 1) * omega
    with pytest.warns(miv.IVWarning, match="designs differ"):
        paper = miv.TwoSampleLVR(*inputs, **controls).fit("published", constant=1)
    assert_allclose(paper.params[2:], np.linalg.solve(shifted[1:, 1:], shifted[1:, 0]))


@pytest.mark.parametrize("g", [1, 2])
@pytest.mark.parametrize("constant", [0, 4])
def test_profile_equals_published_with_shared_instruments(g, constant):
    rng = np.random.default_rng(g)
    inputs, controls = draw(
        rng, [rng.normal(size=(100, 20))] * 2, rng.normal(size=(20, g)) / 2, np.ones(g)
    )
    model = miv.TwoSampleLVR(*inputs, **controls)
    profile, paper = model.fit(constant=constant), model.fit("published", constant)
    assert_allclose(profile.params[2:], paper.params[2:], rtol=1e-10)
    assert_allclose(profile.bse[2:], paper.bse[2:], rtol=0.02)
    assert_allclose(model.fit("subsample", constant).params, paper.params)

    # Corollary 1 of the paper.
    (pi, A, omega11, q, _), (Pi, _, omega22, _, _) = reduced_forms(inputs, controls)
    both, beta = np.hstack([pi, Pi]), paper.params[2:]
    root = linalg.eigh(both.T @ A @ both, linalg.block_diag(omega11, omega22))[0][0]
    Phi, m = Pi.T @ A @ Pi - (root - constant) * omega22, omega22 @ beta
    sigma2 = omega11.item() + beta @ m
    middle = 20 * (sigma2 * omega22 - np.outer(m, m))
    middle += (
        400 / q * (beta @ m * omega22 + np.outer(m, m) * (4 * (omega11.item() / sigma2) ** 2 - 1))
    )
    assert_allclose(paper.cov_params()[2:, 2:], sigma2 * inv(Phi) + inv(Phi) @ middle @ inv(Phi))


@pytest.mark.parametrize(
    ("design", "published_covers"),
    [
        (TwoSampleDesign(100, 100, 20, 200, shared_instruments=True), True),
        (TwoSampleDesign(100, 100, 20, 200), False),
        (TwoSampleDesign(100, 100, 20, 2000), False),
        (TwoSampleDesign(400, 200, 50, 200), False),
        (TwoSampleDesign(200, 800, 50, 200), False),
    ],
)
def test_coverage(design, published_covers):
    coverage = pd.concat(
        [design.bias_table(500, seed)["coverage"] for seed in range(8)], axis=1
    ).mean(axis=1)
    assert 0.93 < coverage["lvr"] < 0.97
    assert (coverage["lvr_published"] > 0.93) == published_covers


def test_two_sample_tsls_has_the_predicted_bias():
    design = TwoSampleDesign(100, 100, 20, 50, shared_instruments=True)
    bias = design.bias_table(4000)["median_bias"]
    assert bias["tsls"] == pytest.approx(design.tsls_bias, abs=0.01) and design.tsls_bias < -0.15
    assert abs(bias["lvr"]) < 0.01


def test_coverage_and_levels_with_two_regressors_and_controls():
    rng, truth = np.random.default_rng(0), np.array([1, 2, 1, -0.5])
    pi, covered, pvalues = rng.normal(size=(20, 2)) / 3, [], []
    for _ in range(800):
        inputs, controls = draw(rng, [rng.normal(size=(n, 20)) for n in (120, 200)], pi, truth[2:])
        res = miv.TwoSampleLVR(*inputs, **controls).fit()
        covered.append((res.conf_int()[:, 0] < truth) & (truth < res.conf_int()[:, 1]))
        pvalues.append([res.ar_test(truth[2:]).pvalue, res.overid_test().pvalue])
    assert np.all(abs(np.mean(covered, axis=0) - 0.95) < 0.02), np.mean(covered, axis=0)
    assert np.all(abs(designs.rate(pvalues) - 0.05) < 0.02), designs.rate(pvalues)


def test_the_fourth_moment_term_matters_with_uneven_leverages():
    rng = np.random.default_rng(1)
    Z = designs.groups([2] * 40 + [100] * 2).toarray()
    pi, pvalues = np.append(rng.normal(size=40) * 1.3, [0, 0]), []
    for _ in range(500):
        e = rng.normal(size=(2, 280)) * np.where(rng.random((2, 280)) < 0.1, 3.0, 1 / 3)
        model = miv.TwoSampleLVR(Z @ pi + e[0], Z @ pi + e[1], Z, Z)
        pvalues.append(
            [
                model.fit(cov_type=kind).t_test(([1], 1)).pvalue
                for kind in ("many", "many-nonnormal")
            ]
        )
    many, nonnormal = designs.rate(pvalues)
    assert many > 0.075 and 0.03 < nonnormal < 0.07


def test_invariances(samples):
    first, second = samples
    base = miv.TwoSampleLVR.from_formula(TWO, first, second).fit(cov_type="many-nonnormal")
    for formula, a, b, units in [
        (TWO, first.sample(frac=1, random_state=0), second, 1),
        (TWO.replace("z3", "z3 + I(z1 + z2)"), first, second, 1),
        (
            TWO,
            first.assign(z1=first.z1 * 1e7),
            second.assign(z1=second.z1 * 1e7, x=second.x * 1e6),
            [1e6, 1],
        ),
        (TWO.replace("+ w", "+ center(w)").replace("z1", "standardize(z1)"), first, second, 1),
    ]:
        res = miv.TwoSampleLVR.from_formula(formula, a, b).fit(cov_type="many-nonnormal")
        assert_allclose(res.params[-2:] * units, base.params[-2:], rtol=1e-7)
        assert_allclose(res.bse[-2:] * units, base.bse[-2:], rtol=1e-7)


@pytest.mark.parametrize("absent", [0, 3])
def test_a_level_that_one_sample_lacks(samples, absent):
    first, second = samples
    formula = "y ~ [x ~ C(judge)]"
    with pytest.warns(miv.IVWarning, match=rf"C\(judge\)\[{absent}\]"):
        res = miv.TwoSampleLVR.from_formula(formula, first[first.judge != absent], second).fit()
    assert res.dropped.columns[f"C(judge)[{absent}]"] == "level absent from outcome_data"
    # The level's rows can inform nothing but the error variance, which TSLS does not use.
    with pytest.warns(miv.IVWarning):
        kept = miv.TwoSampleTSLS.from_formula(formula, first[first.judge != absent], second).fit()
    removed = miv.TwoSampleTSLS.from_formula(
        formula, *(s[s.judge != absent] for s in samples)
    ).fit()
    assert res.n_instruments == 4
    assert kept.params["x"] == pytest.approx(removed.params["x"])


@pytest.mark.filterwarnings("ignore:The two samples")
def test_subsamples_are_seeded(samples, capsys, monkeypatch):
    monkeypatch.setattr("manyiv_sm.report.progress.PATIENCE", 0)
    model = miv.TwoSampleLVR.from_formula(ONE, *samples)
    first, again, other = (
        model.fit("subsample", reps=15, seed=seed).params["x"] for seed in (1, 1, 2)
    )
    assert first == again != other
    assert "Subsamples [" in capsys.readouterr().err


def test_the_results_surface(samples, ax):
    res = miv.TwoSampleLVR.from_formula(TWO, *samples).fit()
    assert (res.nobs, res.nobs_exposure, res.n_instruments, res.n_controls) == (300, 200, 8, 4)
    assert_allclose(res.predict(samples[1]), res.predict())
    assert list(res.wald_test_terms().table.index) == ["Intercept", "C(region)", "w", "x", "x2"]
    assert res.compare().loc["LVR", "estimate"].tolist() == res.params[-2:].tolist()
    ((low, high),) = res.conf_set(param="x").intervals
    assert_allclose([res.ar_test({"x": end}).pvalue for end in (low, high)], 0.05)
    assert res.plot_effects("x", ax) is ax and res.plot_compare("x", ax=ax) is ax


def test_refusals(samples):
    first, second = samples
    for a, b, formula, message in [
        (first, second.drop(columns="w"), ONE, "In exposure_data: The data have no column 'w'"),
        (second, first, ONE, "In outcome_data: The data have no column 'y'"),
        (first, second.assign(w="high"), ONE, "'w' is numeric in some"),
        (first, second, "y ~ [x ~ I(z1 - z1.mean())]", "depends on other rows"),
        (first, second, "y ~ [x + x2 ~ z1]", "not identified"),
    ]:
        with pytest.raises(miv.IVError, match=message):
            miv.TwoSampleLVR.from_formula(formula, a, b)
    with pytest.raises(miv.IVError, match="Only one sample has 'z2', 'z3'"):
        miv.TwoSampleLVR(first.y, second.x, first[["z1", "z2"]], second[["z1", "z3"]])
    model = miv.TwoSampleLVR(first.y, second.x, first[["z1", "z2"]], second[["z2", "z1"]])
    assert_allclose(
        model.fit().params,
        miv.TwoSampleLVR.from_formula("y ~ 0 + [x ~ z1 + z2]", *samples).fit().params,
    )
    for options in (
        {"overdispersion": True},
        {"seed": 1},
        {"cov_type": "HC3"},
        {"loss": "tukey"},
        {"constant": -1},
        {"method": "gmm"},
    ):
        with pytest.raises(miv.IVError, match=next(iter(options))):
            model.fit(**options)

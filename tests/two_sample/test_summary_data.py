"""Two-sample models from summary statistics."""

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import manyiv_sm as miv

import designs
from references import cases, data_of, dataset, having


def inputs_of(case):
    data = data_of(case)
    return [
        data[case["columns"][role]] for role in ("exposure", "exposure_se", "outcome", "outcome_se")
    ]


@having("mr", "raps")
def test_mr_raps(case):
    values = case["values"]
    res = miv.TwoSampleLVR.from_summary(*inputs_of(case)).fit(overdispersion="tau2" in values)
    # mr.raps stops at 2e-7 in the estimate, and at 8e-6 in tau2.
    assert res.params.item() == pytest.approx(values["estimate"], rel=1e-6)
    if "tau2" in values:
        assert_allclose(
            [res.bse.item(), res.tau2, res.tau2_se],
            [values[k] for k in ("se", "tau2", "tau2_se")],
            rtol=2e-5,
        )
    else:
        assert_allclose(
            [res.bse.item(), res.overid_test().statistic],
            [values["se"], values["heterogeneity_chi2"]],
            rtol=1e-7,
        )


@having("mr", "ivw")
def test_mr_divws_ivw(case):
    several = isinstance(case["columns"]["exposure"], list)
    correlations = dataset("hdl_subfractions_cor.csv").iloc[:4, 1:5].to_numpy() if several else None
    res = miv.TwoSampleTSLS.from_summary(*inputs_of(case), exposure_corr=correlations).fit(
        cov_type="second-order"
    )
    assert_allclose(res.params, case["values"]["estimate"], rtol=1e-9)
    assert_allclose(res.bse, case["values"]["se"], rtol=1e-9)


def test_a_harmonised_frame_honours_mr_keep():
    data = dataset("bmi_sbp.csv")
    dotted = data.rename(columns=lambda name: name if name == "mr_keep" else name.replace("_", "."))
    res = miv.TwoSampleLVR.from_summary(dotted.assign(exposure="BMI", outcome="SBP")).fit()
    assert res.params["BMI"] == pytest.approx(
        cases("mr")["bmi_sbp_keep_raps_simple"]["values"]["estimate"], rel=1e-7
    )
    assert set(res.dropped.columns) == set(data.SNP[data.mr_keep == 0])


def test_nine_lipid_exposures():
    data = dataset("hdl_subfractions.csv").set_index("SNP")
    effects, errors = data.filter(like="gamma_exp"), data.filter(like="se_exp")
    res = miv.TwoSampleLVR.from_summary(effects, errors, data.gamma_out1, data.se_out1).fit()

    def objective(beta):
        return np.sum(
            (data.gamma_out1.to_numpy() - effects.to_numpy() @ beta) ** 2
            / (data.se_out1.to_numpy() ** 2 + errors.to_numpy() ** 2 @ beta**2)
        )

    starts = np.random.default_rng(0).normal(size=(10, 9))
    assert (
        objective(res.params.to_numpy())
        <= min(optimize.minimize(objective, start).fun for start in starts) + 1e-8
    )
    assert (res.bse > 0).all() and "weak" in str(res.summary())


def simulated(rng, k=40, g=1, ld=None, tau=0.0):
    """Effects of 0.5 on each exposure, with errors that differ between variants."""
    fixed = np.random.default_rng(7)
    truth = fixed.normal(size=(k, g)) * 0.04
    sx = fixed.uniform(0.01, 0.02, (k, g))
    sy = fixed.uniform(0.01, 0.03, k)
    R = np.eye(k) if ld is None else ld
    noise = np.linalg.cholesky(R) @ rng.normal(size=(k, g + 1))
    direct = sy * (R @ (tau * rng.normal(size=k) / sy))
    return truth + sx * noise[:, 1:], sx, truth.sum(axis=1) / 2 + direct + sy * noise[:, 0], sy


LD = linalg.toeplitz(0.5 ** np.arange(40))


@pytest.mark.parametrize("g", [1, 2])
def test_ld_against_dense(g):
    bx, sx, by, sy = inputs = simulated(np.random.default_rng(0), g=g, ld=LD)

    def objective(beta):
        return (
            (by - bx @ beta)
            @ inv(LD * (np.outer(sy, sy) + (sx * beta**2) @ sx.T))
            @ (by - bx @ beta)
        )

    res = miv.TwoSampleLVR.from_summary(*inputs, LD).fit()
    assert_allclose(res.params, optimize.minimize(objective, np.zeros(g), tol=1e-10).x, rtol=1e-6)
    precision = inv(LD * np.outer(sy, sy))
    ivw = miv.TwoSampleTSLS.from_summary(*inputs, LD).fit()
    assert_allclose(ivw.cov_params(), inv(bx.T @ precision @ bx))
    assert_allclose(ivw.params, ivw.cov_params() @ bx.T @ precision @ by)

    inputs = simulated(np.random.default_rng(0), g=g, tau=0.04)
    for cls, options in (
        (miv.TwoSampleLVR, {"constant": 1}),
        (miv.TwoSampleTSLS, {"cov_type": "second-order"}),
    ):
        plain, identity = (
            cls.from_summary(*inputs, ld).fit(overdispersion=True, **options)
            for ld in (None, np.eye(40))
        )
        assert_allclose(identity.params, plain.params, rtol=1e-8)
        assert_allclose(identity.cov_params(), plain.cov_params(), rtol=1e-8)


@pytest.mark.parametrize(
    ("g", "ld", "tau"),
    [(1, None, 0), (2, LD, 0), (1, LD, 0.02)],
    ids=["plain", "ld", "overdispersed"],
)
def test_coverage(g, ld, tau):
    rng, pvalues = np.random.default_rng(1), []
    for _ in range(1200 if ld is None else 400):
        res = miv.TwoSampleLVR.from_summary(*simulated(rng, g=g, ld=ld, tau=tau), ld).fit(
            overdispersion=tau > 0
        )
        pvalues.append(res.t_test((np.eye(g)[0], 0.5)).pvalue)
    assert 0.025 < designs.rate(pvalues) < 0.08


def test_the_least_of_several_minima_is_found():
    grid = np.tan(np.linspace(-1.5707, 1.5707, 20_001))[:, None]
    for seed in range(40):
        rng = np.random.default_rng(seed)
        sx, sy = np.exp(1.5 * rng.normal(size=(2, 6)))
        bx, by = 3 * rng.normal(size=(2, 6)) * [sx, sy]
        res = miv.TwoSampleTSLS.from_summary(bx, sx, by, sy).fit()
        assert (
            res.overid_test().statistic
            <= ((by - grid * bx) ** 2 / (sy**2 + grid**2 * sx**2)).sum(axis=1).min() + 1e-9
        )
        found = res.conf_set(alpha=1e-6)
        assert all(
            (value in found) == (res.ar_test(value).pvalue >= 1e-6) for value in grid[::800, 0]
        )


@pytest.fixture
def three():
    columns = {
        "beta_exposure": [0.1, 0.2, 0.3],
        "se_exposure": 0.01,
        "beta_outcome": [0.051, 0.099, 0.15],
        "se_outcome": 0.02,
    }
    return pd.DataFrame(columns, ["rs1", "rs2", "rs3"])


def columns(frame):
    return [column for _, column in frame.items()]


@pytest.mark.parametrize("overdispersion", [False, True])
def test_dispersion_never_shrinks_an_error(three, overdispersion):
    res = miv.TwoSampleTSLS.from_summary(*columns(three)).fit(overdispersion=overdispersion)
    assert_allclose([res.params.item(), res.bse.item()], [0.4993, 0.0535], atol=5e-5)
    model = miv.TwoSampleLVR.from_summary(three)
    assert model.fit(overdispersion=overdispersion).bse.equals(model.fit().bse)


def test_labels_align_the_ld_matrix(three):
    ld = pd.DataFrame([[1, 0.6, 0.1], [0.6, 1, -0.2], [0.1, -0.2, 1]], three.index, three.index)
    expected = miv.TwoSampleLVR.from_summary(*columns(three), ld.to_numpy()).fit().bse.item()
    shuffled = ld.iloc[[2, 0, 1], [1, 2, 0]]
    assert miv.TwoSampleLVR.from_summary(
        *columns(three), shuffled
    ).fit().bse.item() == pytest.approx(expected)
    frame = three.reset_index(names="SNP").assign(mr_keep=[True, False, True])
    assert miv.TwoSampleLVR.from_summary(frame, ld=shuffled).fit().nobs == 2
    for matrix, message in [
        (ld.iloc[:2, :2], "labelled 'rs3'"),
        (ld * 2, "ones on the diagonal"),
        (np.ones((3, 3)), "not positive definite"),
    ]:
        with pytest.raises(miv.IVError, match=message):
            miv.TwoSampleLVR.from_summary(*columns(three), matrix)


def test_a_faulty_variant_is_named(three):
    for faulty, message in [
        (
            three.assign(se_outcome=[0.02, 0, 0.02]),
            "se_outcome is not positive for the variant 'rs2'",
        ),
        (
            three.assign(se_exposure=[0.02, 0.1, -1]),
            "se_exposure is not positive for the variant 'rs3'",
        ),
        (
            three.assign(beta_outcome=[np.nan, 1, 1]),
            "beta_outcome is missing for the variant 'rs1'",
        ),
        (three.set_axis(["rs1", "rs2", "rs1"]), "several rows for the variant 'rs1'"),
    ]:
        for inputs in (columns(faulty), [faulty.reset_index(names="SNP")]):
            with pytest.raises(miv.IVError, match=message):
                miv.TwoSampleLVR.from_summary(*inputs)
    res = miv.TwoSampleLVR.from_summary(
        three.assign(beta_outcome=[np.nan, 0.1, 0.15]), missing="drop"
    ).fit()
    assert res.dropped.columns == {"rs1": "missing value in 'beta_outcome'"}
    with pytest.raises(miv.IVError, match="several exposures"):
        miv.TwoSampleLVR.from_summary(three.assign(exposure=["a", "a", "b"]))
    with pytest.raises(miv.IVError, match="needs individual data"):
        miv.TwoSampleLVR.from_summary(three).fit("published")

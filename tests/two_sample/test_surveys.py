"""Weights, robust covariances and the controls of two samples of rows."""

import io

import numpy as np
import pytest
import statsmodels.formula.api as smf
from mr_designs import FORMULA, coverage, surveys
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import stats

import manyiv_sm as miv

FIRST, SECOND = (
    frame.assign(weight=1 + frame.psu % 3 + abs(frame.w))
    for frame in surveys(0, "clustered", (400, 300))
)
WEIGHTS = {"outcome_weights": "weight", "exposure_weights": "weight"}
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "psu"}}
INSTRUMENTS = ["z0", "z1", "z2", "z3"]


def regressions(cov_type):
    """statsmodels' WLS in each sample, on instruments centred in the first."""
    centring = [smf.wls(f"{z} ~ w", FIRST, weights=FIRST.weight).fit() for z in INSTRUMENTS]
    for name, data in zip("yx", (FIRST, SECOND), strict=True):
        data = data.assign(
            **{z: data[z] - fit.predict(data) for z, fit in zip(INSTRUMENTS, centring, strict=True)}
        )
        model = smf.wls(f"{name} ~ w + z0 + z1 + z2 + z3", data, weights=data.weight)
        yield model.fit(
            cov_type=cov_type, cov_kwds={"groups": data.psu} if cov_type == "cluster" else None
        )


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1", "cluster"])
def test_tsls_is_the_two_step_estimate_with_both_samples_errors(cov_type):
    options = CLUSTERED if cov_type == "cluster" else {"cov_type": cov_type}
    results = miv.TwoSampleTSLS.from_formula(FORMULA, FIRST, SECOND, **WEIGHTS).fit(**options)
    stage = smf.wls("x ~ w + z0 + z1 + z2 + z3", SECOND, weights=SECOND.weight).fit()
    two_step = smf.wls(
        "y ~ w + x", FIRST.assign(x=stage.predict(FIRST)), weights=FIRST.weight
    ).fit()
    assert_allclose(results.params, two_step.params)

    first, second = regressions(cov_type)
    A, C = inv(first.normalized_cov_params), np.column_stack([np.eye(6, 2), second.params])
    H, V = inv(C.T @ A @ C) @ C.T @ A, [each.cov_params().to_numpy() for each in (first, second)]
    assert_allclose(results.cov_params(), H @ (V[0] + results.params.x**2 * V[1]) @ H.T)
    assert_allclose(results.first_stage.table.F, second.f_test(np.eye(6)[2:]).fvalue)
    assert_allclose(results.predict(), results.predict(SECOND))


def test_clustered_tests_are_referred_to_f():
    results = miv.TwoSampleLVR.from_formula(FORMULA, FIRST, SECOND, **WEIGHTS).fit(**CLUSTERED)
    (pi, V1), (Pi, V2) = (
        (f.params.to_numpy()[2:], f.cov_params().to_numpy()[2:, 2:]) for f in regressions("cluster")
    )
    precision, e, shrinkage = inv(V1 + 0.04 * V2), pi - 0.2 * Pi, 26 / 29
    purged = Pi + 0.2 * V2 @ precision @ e
    K = (purged @ precision @ e) ** 2 / (purged @ precision @ purged)
    expected = (
        stats.f.sf(shrinkage * e @ precision @ e / 4, 4, 26),
        stats.f.sf(shrinkage * K, 1, 29),
    )
    assert_allclose([results.ar_test(0.2).pvalue, results.k_test(0.2).pvalue], expected)
    assert results.df_resid_inference == 29 and results.n_groups == (40, 30)
    for method in ("ar", "k", "clr"):
        for end in np.ravel(results.conf_set(method).intervals):
            assert getattr(results, f"{method}_test")(end).pvalue == pytest.approx(0.05)


def test_two_exposures_are_equivariant():
    second = SECOND.assign(
        x2=SECOND.z0 - SECOND.z1 + np.sin(SECOND.index) * SECOND.z2 + SECOND.x / 3
    )
    first, mixed = (
        miv.TwoSampleLVR.from_formula(FORMULA.replace("[x", "[x + x2"), FIRST, data).fit(
            **CLUSTERED
        )
        for data in (second, second.assign(x=second.x + 2 * second.x2))
    )
    for test in ("ar_test", "k_test"):
        assert getattr(first, test)({"x": 0.3}).pvalue == pytest.approx(
            getattr(mixed, test)({"x": 0.3}).pvalue
        )
    assert first.k_test([0.4, 0.9]).statistic == pytest.approx(mixed.k_test([0.4, 0.1]).statistic)
    assert_allclose(
        first.conf_set("k", param="x").intervals,
        mixed.conf_set("k", param="x").intervals,
        rtol=1e-5,
    )
    with pytest.raises(miv.IVError, match="one exposure"):
        first.clr_test()


@pytest.mark.parametrize("cls", [miv.TwoSampleLVR, miv.TwoSampleTSLS])
@pytest.mark.parametrize("options", [{}, CLUSTERED])
def test_nothing_depends_on_an_instruments_origin(cls, options):
    expected = cls.from_formula(FORMULA, FIRST, SECOND).fit(**options)
    moved = (each.assign(z0=each.z0 + 1000 - 5 * each.w)[::-1] for each in (FIRST, SECOND))
    found = cls.from_formula(FORMULA, *moved).fit(**options)
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-6)


def test_arrays_partitions_and_saving():
    expected = miv.TwoSampleLVR.from_formula(FORMULA, FIRST, SECOND, **WEIGHTS).fit(**CLUSTERED)
    model = miv.TwoSampleLVR(
        FIRST.y,
        SECOND.x,
        FIRST[INSTRUMENTS],
        SECOND[INSTRUMENTS],
        outcome_controls=FIRST.assign(one=1)[["one", "w"]],
        exposure_controls=SECOND.assign(one=1)[["one", "w"]],
        outcome_weights=FIRST.weight,
        exposure_weights=7 * SECOND.weight,
    )
    assert model.fit().cov_type == "HC1"
    found = model.fit().get_robustcov_results(
        "cluster", outcome_groups=FIRST.psu, exposure_groups=SECOND.psu
    )
    assert_allclose(found.bse, expected.bse)
    dd = pytest.importorskip("dask.dataframe")
    parts = (dd.from_pandas(each, npartitions=3) for each in (FIRST, SECOND))
    partitioned = miv.TwoSampleLVR.from_formula(FORMULA, *parts, **WEIGHTS).fit(**CLUSTERED)
    for results in (expected, partitioned):
        results.save(file := io.BytesIO(), remove_data=True)
        loaded = miv.load(io.BytesIO(file.getvalue()))
        assert str(loaded.summary()) == str(expected.summary())
        assert_allclose(loaded.compare().std_err, expected.compare().std_err)


def test_the_same_rows_in_both_samples_are_reported():
    both = FIRST.assign(x=FIRST.z0 + np.sin(FIRST.index))
    with pytest.warns(miv.IVWarning, match="share 100 rows.*miv.liml"):
        miv.TwoSampleLVR.from_formula(FORMULA, both[:250], both[150:])
    miv.TwoSampleLVR.from_formula(FORMULA, both[:200], both[200:].reset_index(drop=True))


def test_refusals():
    model = miv.TwoSampleLVR.from_formula(FORMULA, FIRST, SECOND, **WEIGHTS)
    few = model.fit().get_robustcov_results(
        "cluster", outcome_groups="psu", exposure_groups=SECOND.psu % 4
    )
    assert "4 clusters and 4 instruments" in " ".join(str(few.summary()).split())
    for call, cause in [
        (few.ar_test, "more clusters than instruments"),
        (lambda: model.fit("published"), "method='profile'"),
        (lambda: model.fit(cov_type="cluster"), "outcome_groups"),
        (
            lambda: model.fit(cov_type="cluster", cov_kwds={"outcome_groups": "psu"}),
            "exposure_groups",
        ),
        (lambda: model.fit(cov_kwds={"groups": "psu"}), "takes no cov_kwds"),
    ]:
        with pytest.raises(miv.IVError, match=cause):
            call()


@pytest.mark.parametrize("design", ["heteroskedastic", "clustered", "weighted"])
def test_coverage_and_power(design):
    assert (np.abs(coverage(design, 150, ["t", "clr"]) - 0.95) < 0.045).all()
    assert coverage(design, 20, ["clr"], value=0) < 0.3

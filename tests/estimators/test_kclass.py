"""Estimators and covariances against dense calculations, and their invariances."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from statsmodels.tools.numdiff import approx_fprime

import manyiv_sm as miv

from dense import Dense
from designs import ONE, TWO

both_formulas = pytest.mark.parametrize("formula", [ONE, TWO], ids=["one", "two"])
with_weights = pytest.mark.parametrize("weights", [None, "weight"])
MODELS = [
    miv.TSLS,
    miv.LIML,
    miv.Fuller,
    miv.BiasAdjustedTSLS,
    miv.EfficientLIML,
    miv.UJIVE,
    miv.HFUL,
]


@both_formulas
@with_weights
@pytest.mark.parametrize("cov_type", ["many", "many-elliptical", "many-nonnormal"])
def test_liml_and_fuller(frame, formula, weights, cov_type):
    for cls, options in ((miv.LIML, {}), (miv.Fuller, {"constant": 4})):
        model = cls.from_formula(formula, frame, weights=weights)
        res, dense = model.fit(cov_type, **options), Dense(model, frame.get(weights))
        kappa = 1 + dense.nu - options.get("constant", 0) / dense.q
        assert res.kappa == pytest.approx(kappa)
        assert_allclose(res.params, dense.kclass(kappa), rtol=1e-9)
        assert_allclose(res.cov_params(), dense.many(kappa, cov_type), rtol=1e-8)


@both_formulas
def test_bias_adjusted(frame, formula):
    model = miv.BiasAdjustedTSLS.from_formula(formula, frame)
    dense = Dense(model)
    assert_allclose(model.fit().params, dense.kclass(1 + dense.k2 / dense.q), rtol=1e-9)
    assert_allclose(model.fit().cov_params(), dense.many(1 + dense.k2 / dense.q, sign=1), rtol=1e-8)


@both_formulas
def test_efficient_liml(frame, formula):
    model = miv.EfficientLIML.from_formula(formula, frame)
    res, dense = model.fit(), Dense(model)
    beta, covariance = dense.efficient()
    assert_allclose(res.params[-dense.g :], beta, rtol=1e-9)
    assert_allclose(res.cov_params(), covariance, rtol=1e-8)
    assert_allclose(dense.Z1.T @ res.resid, 0, atol=1e-9)


@both_formulas
@with_weights
def test_sandwiches(frame, formula, weights):
    model = miv.LIML.from_formula(formula, frame, weights=weights)
    dense = Dense(model, frame.get(weights))
    firm, year = (1.0 * np.equal.outer(*[frame[name].to_numpy()] * 2) for name in ("firm", "year"))
    plain = {"use_correction": False}
    for cov_type, cov_kwds, kernel in [
        ("HC0", None, np.eye(dense.n)),
        ("cluster", {"groups": "firm", **plain}, firm),
        ("cluster", {"groups": ["firm", "year"], **plain}, firm + year - firm * year),
        ("HAC", {"maxlags": 3}, linalg.toeplitz(np.maximum(1 - np.arange(dense.n) / 4, 0))),
    ]:
        expected = dense.sandwich(1 + dense.nu, kernel)
        assert_allclose(model.fit(cov_type, cov_kwds).cov_params(), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("cov_type", "options"),
    [
        ("nonrobust", {}),
        ("HC1", {}),
        ("cluster", {"groups": ["firm"]}),
        ("cluster", {"groups": ["firm"], "df_correction": False}),
        ("cluster", {"groups": ["firm", "year"]}),
        ("HAC", {"maxlags": 2, "use_correction": True}),
        ("HAC", {"maxlags": 2, "kernel": "uniform"}),
    ],
)
def test_kappa_zero_is_statsmodels_wls(frame, cov_type, options):
    if "groups" in options:
        options = options | {"groups": frame[options["groups"]].to_numpy().squeeze()}
    fit = miv.KClass.from_formula(ONE, frame, weights="weight").fit
    model = smf.wls("y ~ C(region) + w + x", frame, weights=frame.weight)
    theirs = model.fit(cov_type=cov_type, cov_kwds=options, use_t=True)
    if np.ndim(options.get("groups")) == 2:
        # The two-way covariance is indefinite in this sample, so the controls' part is clipped.
        with pytest.warns(miv.IVWarning, match="negative eigenvalue"):
            assert_allclose(fit(0, cov_type, options).cov_params().x, theirs.cov_params().x)
        return
    ours, overall = fit(0, cov_type, options), ["fvalue", "f_pvalue"]
    for name in ("params", "bse", "pvalues", "rsquared", "rsquared_adj", "wresid", *overall):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-8, err_msg=name)
    table, expected = ours.wald_test_terms().table, theirs.wald_test_terms(scalar=True).table
    assert list(table.index) == list(expected.index)
    assert_allclose(table.astype(float), expected.astype(float), rtol=1e-7)


@pytest.mark.parametrize("cls", MODELS)
def test_invariances(frame, cls):
    base = cls.from_formula(TWO, frame).fit()

    def assert_same(res, units=1.0):
        assert_allclose(res.params[-2:] * units, base.params[-2:], rtol=1e-8)
        assert_allclose(res.bse[-2:] * units, base.bse[-2:], rtol=1e-8)
        assert res.n_instruments == base.n_instruments

    assert_same(cls.from_formula(TWO, frame.sample(frac=1, random_state=1)).fit())
    rescaled = frame.assign(
        x=frame.x * 1e9, y=frame.y * 1e-4, z1=frame.z1 * 1e-12, w=frame.w * 1e14
    )
    assert_same(cls.from_formula(TWO, rescaled).fit(), np.array([1e13, 1e4]))
    assert_same(cls.from_formula(TWO.replace("z3", "z3 + I(z1 - 2 * w)"), frame).fit())
    assert_same(cls.from_formula(TWO, frame, weights=np.full(len(frame), 7.0)).fit())
    y, X, Z = base.model.endog, base.model.exog, base.model.instrument
    assert sparse.issparse(X) and sparse.issparse(Z)
    for exog, instrument in (
        (X, Z),
        (X.toarray(), Z.toarray()),
        (X.toarray(), sparse.csc_matrix(Z)),
    ):
        assert_same(cls(y, exog, instrument).fit())


def test_liml_does_not_depend_on_the_normalization(frame):
    phi = np.array([[2.0, 0.5], [0.5, 1.0]])
    for fit, same in ((miv.liml, True), (miv.tsls, False)):
        forward = fit("y ~ [x ~ z1 + z2 + z3] + w", frame).fit("nonrobust").normalized(phi)
        backward = (
            fit("x ~ [y ~ z1 + z2 + z3] + w", frame).fit("nonrobust").normalized(phi[::-1, ::-1])
        )
        assert forward.params @ phi @ forward.params == pytest.approx(1)
        assert np.allclose(forward.params, -backward.params[["y", "x"]], rtol=1e-9) == same
        assert np.allclose(forward.bse, backward.bse[["y", "x"]], rtol=1e-7) == same


@pytest.mark.parametrize("cov_type", ["many", "many-elliptical", "nonrobust"])
@pytest.mark.parametrize("options", [{}, {"weights": "weight", "absorb": "firm"}])
def test_nor_do_its_controls(frame, cov_type, options):
    def normalized(left, right):
        formula = f"{left} ~ [{right} + x2 ~ z1 + z2 + z3 + judge] + w + C(region)"
        return miv.liml(formula, frame, **options).fit(cov_type).normalized(phi, controls=True)

    phi = pd.DataFrame([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 3]], *[["y", "x", "x2"]] * 2)
    forward, backward = normalized("y", "x"), normalized("x", "y")
    names = forward.params.index
    assert list(names[:3]) == ["y", "x", "x2"] and names[-1] == "w"
    assert_allclose(forward.params, -backward.params[names])
    assert_allclose(forward.cov_params(), backward.cov_params().loc[names, names], atol=1e-12)


def test_the_joint_covariance_is_the_delta_methods(frame):
    exog, instrument = (
        frame.assign(one=1)[["w", "x", "one"]],
        frame[["z1", "z2", "w"]].assign(one=1),
    )
    res, phi = miv.TSLS(frame.y, exog, instrument).fit("HC1"), np.array([[2.0, 0.5], [0.5, 1.0]])

    def rescaled(params):
        b = np.array([1, -params[1]])
        return np.append(b, params[[0, 2]]) / np.sqrt(b @ phi @ b)

    found, params = res.normalized(phi, controls=True), res.params.to_numpy()
    jacobian = approx_fprime(params, rescaled, centered=True)
    assert list(found.params.index) == ["y", "x", "w", "one"]
    assert_allclose(found.params, rescaled(params))
    assert_allclose(
        found.cov_params(), jacobian @ res.cov_params().to_numpy() @ jacobian.T, atol=1e-9
    )
    assert_allclose(found.cov_params().iloc[:2, :2], res.normalized(phi).cov_params())


def test_the_usual_normalization_changes_nothing(frame):
    res = miv.liml(TWO, frame).fit()
    usual = res.normalized(np.diag([1.0, 0, 0]))
    assert_allclose(usual.params, [1, *-res.params[-2:]])
    assert_allclose(usual.cov_params().iloc[1:, 1:], res.cov_params().iloc[-2:, -2:])


def test_reduced_forms(frame):
    res = miv.liml(TWO, frame).fit()
    dense = Dense(res.model)
    Z = np.column_stack([dense.Z1, dense.Z2])
    assert_allclose(res.reduced_form(), np.linalg.lstsq(Z, dense.Y, rcond=None)[0], rtol=1e-8)
    restricted, b = res.reduced_form(restricted=True).to_numpy(), np.append(1, -res.params[-2:])
    assert_allclose(restricted @ b, np.append(res.params[:-2], np.zeros(dense.k2)), atol=1e-10)
    residuals = dense.Y - Z @ restricted
    assert np.linalg.det(residuals.T @ residuals) / np.linalg.det(dense.H) == pytest.approx(
        res.kappa
    )
    assert_allclose(res.first_stage.params, res.reduced_form()[["x", "x2"]])

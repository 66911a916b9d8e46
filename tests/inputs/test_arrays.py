"""Arrays in the convention of statsmodels' IV2SLS."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import manyiv_sm as miv


@pytest.fixture
def parts(toy):
    toy = toy.assign(const=1.0)
    return toy.y, toy[["const", "x"]], toy[["const", "z"]]


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        lambda v: v.to_numpy().tolist(),
        lambda v: v.to_numpy(object),
        lambda v: v.astype("Int64"),
        lambda v: v.astype(pd.SparseDtype(float, 0)),
        lambda v: sparse.coo_matrix(v.to_numpy().reshape(8, -1)),
    ],
)
def test_kinds_of_array(parts, convert):
    res = miv.TSLS(*map(convert, parts)).fit()
    assert_allclose(res.params, [2, 2])
    assert res.model.exog_names[0] == "const"


def test_polars_columns(toy):
    data = pytest.importorskip("polars").from_pandas(toy.assign(const=1))
    res = miv.TSLS(data["y"], data[["const", "x"]], data[["const", "z"]]).fit()
    assert res.params.to_dict() == pytest.approx({"const": 2, "x": 2})


def test_regressors_that_the_instruments_span_are_controls(toy):
    exog = pd.DataFrame({"x": toy.x, "shifted": 3 * toy.w + 1, "const": 1.0})
    res = miv.LIML(toy.y, exog, np.column_stack([toy.z, 1 - toy.z, toy.w])).fit()
    expected = miv.liml("y ~ [x ~ z] + I(3 * w + 1)", toy).fit()
    assert res.model.blocks.Y_names == ["y", "x"] and (res.n_controls, res.n_instruments) == (2, 1)
    assert list(res.params.index) == list(exog)
    assert_allclose(res.bse, expected.bse[::-1])
    assert res.fvalue == pytest.approx(expected.fvalue)
    assert_allclose(res.predict(exog[["const", "x", "shifted"]]), expected.fittedvalues)


def test_a_redundant_column_of_exog(toy):
    exog = np.column_stack([np.ones(8), toy.w, 2 * toy.w, toy.x])
    with pytest.warns(miv.IVWarning, match="'x2'"):
        res = miv.TSLS(toy.y.to_numpy(), exog, np.column_stack([exog[:, :3], toy.z])).fit()
    assert res.model.exog_names == ["const", "x1", "x3"]
    assert_allclose(res.predict(exog), res.fittedvalues)
    assert_allclose(res.predict(exog[0]), res.fittedvalues[:1])
    with pytest.raises(miv.IVError, match="cannot predict 1 of the new rows"):
        res.predict([1, 1, 5, 1])


def test_an_implicit_constant(frame):
    res = miv.tsls("y ~ 0 + [x ~ z1] + region", frame).fit()
    assert res.k_constant == 1
    assert res.rsquared == pytest.approx(miv.tsls("y ~ [x ~ z1] + region", frame).fit().rsquared)


def test_missing_values(parts):
    y, X, Z = (pd.concat([part, part.iloc[:1]]).astype(float) for part in parts)
    Z.iloc[8, 1] = np.nan
    for instrument in (Z, sparse.csr_array(Z), np.ma.masked_invalid(Z.to_numpy())):
        res = miv.TSLS(y, X, instrument, missing="drop", weights=np.ones(9)).fit(
            "cluster", {"groups": np.arange(9)}
        )
        assert res.nobs == 8 and res.params["x"] == pytest.approx(2)
    with pytest.raises(miv.IVError, match="missing values in 'z'. Pass missing='drop'"):
        miv.TSLS(y, X, Z)


def test_refusals(parts):
    y, X, Z = parts
    for inputs, message in [
        ((y, X, Z[["z"]]), r"constant \('const'\) that instrument lacks"),
        ((y, X, Z[::-1]), "index of instrument differs"),
        ((y.to_numpy()[:7], X, Z), "endog has 7, exog has 8"),
        ((y, X, X), "no regressor is endogenous"),
        ((y, X, Z.assign(copy=2 * X.x)), "'x'.*no regressor is endogenous"),
        ((y, X, Z[["const"]]), "not identified"),
        ((y, X, None), "instrument is required"),
        ((X, X, Z), "must have one column"),
        ((y, X, Z.assign(z=list("aaaabbbb"))), "'z' must be numeric"),
        ((y, X, Z.assign(z=np.inf)), "'z' is infinite"),
        ((y, X, Z.assign(z=Z.z * 1e200)), "too large"),
        ((y, X, np.eye(8)[:, :, None]), "one or two dimensions"),
        ((y, X, Z.assign(z=[1, 0, 0, 1, 1, 0, 0, 1])), "exactly uncorrelated"),
    ]:
        with pytest.raises(miv.IVError, match=message):
            miv.LIML(*inputs)


def test_large_columns_that_are_overwritten_are_refused():
    rng = np.random.default_rng(0)
    Z, u = rng.normal(size=(110_000, 40)), rng.normal(size=110_000)
    x = Z[:, 0] + u
    res = miv.LIML(x + u + rng.normal(size=110_000), x, Z).fit()
    assert res.get_robustcov_results("HC1").bse[0] == pytest.approx(res.bse[0], rel=0.02)
    Z[:, 7] *= 2
    for use in (lambda: res.get_robustcov_results("HC1"), lambda: res.save(io.BytesIO())):
        with pytest.raises(miv.IVError, match="overwritten"):
            use()

"""Errors in variables."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg

import manyiv_sm as miv

import designs


def measurements(rng, sizes):
    batch = np.repeat(np.arange(len(sizes)), sizes)
    truth, noise = rng.normal(size=len(sizes))[batch], rng.normal(size=(2, len(batch)))
    return pd.DataFrame({"batch": batch, "x": truth + noise[0], "y": 1 + 2 * truth + noise[1]})


@pytest.mark.parametrize("intercept", [True, False])
def test_the_functional_relationship_against_its_definition(intercept):
    data = measurements(np.random.default_rng(0), [1, 2, 3, 5] * 10)
    res = miv.FunctionalRelationship.from_formula(
        "y ~ x" if intercept else "y ~ 0 + x", data, groups="batch"
    ).fit()
    Y = data[["y", "x"]].to_numpy()
    means = data.groupby("batch")[["y", "x"]].transform("mean").to_numpy()
    between = means - intercept * Y.mean(axis=0)
    b = linalg.eigh(between.T @ between, (Y - means).T @ (Y - means))[1][:, 0]
    assert res.params["x"] == pytest.approx(-b[1] / b[0])
    assert res.n_instruments == 40 - intercept and res.params["x"] in res.conf_set("lr")
    exog = sm.add_constant(data.x) if intercept else data.x
    for other in (
        miv.FunctionalRelationship(data.y, exog, data.batch).fit(),
        miv.FunctionalRelationship.from_formula(
            res.model.formula, data, groups=data.batch.to_numpy()
        ).fit(),
    ):
        assert_allclose(other.bse, res.bse)
        assert not other.dropped and "Functional Relationship" in str(other.summary())


def test_the_functional_relationship_is_consistent_where_ols_is_attenuated():
    rng, rows = np.random.default_rng(1), []
    for _ in range(600):
        data = measurements(rng, [2, 3, 4] * 20)
        res = miv.FunctionalRelationship(
            data.y.to_numpy(), sm.add_constant(data.x.to_numpy()), data.batch
        ).fit()
        rows.append([res.params[1], np.polyfit(data.x, data.y, 1)[0], res.lr_test(2).pvalue])
    slope, ols, _ = np.median(rows, axis=0)
    assert slope == pytest.approx(2, abs=0.04) and ols == pytest.approx(1, abs=0.04)
    assert 0.03 < designs.rate(rows)[2] < 0.07


def test_no_repeated_measurement():
    data = measurements(np.random.default_rng(0), [1] * 30)
    with pytest.raises(miv.IVError, match="repeated measurement"):
        miv.FunctionalRelationship.from_formula("y ~ x", data, groups="batch")
    with pytest.raises(miv.IVError, match="repeated measurement"):
        miv.FunctionalRelationship(data.y, data.x, data.batch)

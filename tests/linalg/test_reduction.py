"""The reduction on hard designs."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import manyiv_sm as miv
from manyiv_sm.linalg import sparse_tools
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.sparse_tools import densified

import designs
from dense import Dense


def assert_same_slope(first, second, rtol=1e-8):
    assert (first.n_controls, first.n_instruments) == (second.n_controls, second.n_instruments)
    assert_allclose(
        [first.params.iloc[-1], first.bse.iloc[-1]],
        [second.params.iloc[-1], second.bse.iloc[-1]],
        rtol=rtol,
    )


@pytest.mark.parametrize("cov_type", ["many", "many-nonnormal", "HC1"])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ [x ~ z1 + z2] + year + I(year**2)",
        "y ~ [x ~ z1 + z2 + C(judge)] + year + I(year**2) + I(year**3)",
        "y ~ [x ~ z1 + year + I(year**2) + I(year**3)] + w",
        "y ~ [x ~ z1 + C(year)] + year + I(year**2)",
    ],
)
def test_powers_of_a_year(frame, formula, cov_type):
    centred = miv.liml(formula, frame.assign(year=frame.year - 2007)).fit(cov_type)
    assert_same_slope(miv.liml(formula, frame).fit(cov_type), centred, rtol=1e-7)


def test_the_controls_of_an_ill_conditioned_design(frame):
    formula = "y ~ [x ~ z1 + z2] + year + I(year**2)"
    for cov_type in ("many", "HC0"):
        raw = miv.liml(formula, frame).fit(cov_type)
        centred = miv.liml(formula, frame.assign(year=frame.year - 2007)).fit(cov_type)
        change = np.eye(4)
        change[0, 1:3], change[1, 2] = [-2007, 2007**2], -2 * 2007
        assert_allclose(raw.params, change @ centred.params, rtol=1e-7)
        assert_allclose(raw.cov_params(), change @ centred.cov_params() @ change.T, rtol=1e-6)


@pytest.mark.parametrize("name", ["y", "x", "w", "z1"])
def test_a_large_mean(frame, name):
    shifted = frame.assign(**{name: frame[name] + 1e8})
    # Subtracting again keeps the same rounded values.
    back = shifted.assign(**{name: shifted[name] - 1e8})
    assert_same_slope(
        miv.liml(designs.ONE, shifted).fit(), miv.liml(designs.ONE, back).fit(), rtol=1e-7
    )


def test_a_very_strong_first_stage(frame):
    x = 1e6 * (frame.z1 + frame.z2) + frame.x
    u = frame.y - 0.5 * frame.x
    strong, shifted = (
        miv.liml(designs.ONE, frame.assign(x=x, y=beta * x + u)).fit() for beta in (2, 0)
    )
    assert strong.params["x"] - 2 == pytest.approx(shifted.params["x"], rel=1e-6)
    assert strong.kappa - 1 == pytest.approx(shifted.kappa - 1, rel=1e-6)
    assert strong.bse["x"] == pytest.approx(shifted.bse["x"], rel=1e-7)
    assert strong.ar_test(2).statistic == pytest.approx(shifted.ar_test(0).statistic, rel=1e-6)
    assert_allclose(
        np.array(strong.conf_set().intervals) - 2, shifted.conf_set().intervals, rtol=1e-5
    )


def test_a_nearly_redundant_instrument_is_kept_and_exact():
    rng = np.random.default_rng(0)
    z, gap, noise, u = rng.integers(-50, 50, size=(4, 60))
    data = pd.DataFrame(
        {"z": z, "near": z + gap / 2**24, "x": z + gap + noise, "y": z + gap + noise + u}
    )
    assert all(
        Fraction(a) - b == Fraction(int(c), 2**24)
        for a, b, c in zip(data.near, z.tolist(), gap, strict=True)
    )
    near = miv.liml("y ~ [x ~ z + near]", data).fit()
    assert_same_slope(near, miv.liml("y ~ [x ~ z + gap]", data.assign(gap=gap)).fit())


def crossed(n=900, seed=0):
    """Examiners nested in units, some moving between them: many columns, many redundant."""
    rng = np.random.default_rng(seed)
    unit = rng.integers(0, 40, n)
    data = pd.DataFrame(
        {"cell": 3 * unit + rng.integers(0, 3, n), "unit": unit, "w": rng.normal(size=n)}
    )
    data["examiner"] = 6 * np.where(rng.random(n) < 0.01, (unit + 1) % 40, unit) + rng.integers(
        0, 6, n
    )
    data["x"] = rng.normal(size=240)[data.examiner] + rng.normal(size=n)
    data["y"] = data.x + rng.exponential(size=n)
    return data.assign(weight=rng.uniform(0.5, 2, n))


@pytest.mark.parametrize(
    "controls", ["C(cell)", "C(cell) + w", "0 + C(cell)", "C(cell) + C(unit):w"]
)
@pytest.mark.parametrize("weights", [None, "weight"])
def test_blocks_and_a_lead_change_nothing(controls, weights):
    data = crossed()
    model = miv.liml(f"y ~ [x ~ C(examiner)] + {controls}", data, weights=weights)
    res, dense = model.fit("many-nonnormal"), Dense(model, data.get(weights))
    assert len(model._problem.projection.basis.factor.lead) > 100
    assert (res.n_controls, res.n_instruments) == (dense.k1, dense.k2)
    assert len(res.dropped.columns) == dense.Z2.shape[1] - dense.k2 > 10
    assert_allclose(res.params, dense.kclass(1 + dense.nu), rtol=1e-7, atol=1e-9)
    assert_allclose(res.bse**2, np.diag(dense.many(1 + dense.nu, "many-nonnormal")), rtol=1e-7)
    assert_allclose(
        model.fit("HC0").bse ** 2, np.diag(dense.sandwich(1 + dense.nu, np.eye(dense.n))), rtol=1e-6
    )


def test_of_collinear_controls_the_later_goes_whether_sparse_or_dense():
    with pytest.warns(miv.IVWarning, match=r"C\(cell\)"):
        res = miv.liml("y ~ [x ~ C(examiner)] + C(unit) + C(cell)", crossed()).fit()
    blocks = res.model.blocks
    X = pd.DataFrame(
        np.column_stack([blocks.Z1.toarray(), blocks.Y[:, 1]]), columns=[*blocks.Z1_names, "x"]
    )
    with pytest.warns(miv.IVWarning):
        plain = miv.LIML(blocks.Y[:, 0], X, sparse.hstack([blocks.Z1, blocks.Z2]).toarray()).fit()
    assert list(res.params.index) == list(plain.params.index)
    assert_allclose(res.params, plain.params, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("width", [5, 400])
def test_matrix_products(monkeypatch, width):
    monkeypatch.setattr(sparse_tools, "BUFFER", 3000)
    rng, n = np.random.default_rng(0), 150
    cells = sparse.csr_array(sparse.random(20, width, 2 / width, random_state=0))
    repeated = Matrix(n, width, cells, rng.integers(0, 20, n))
    wide, narrow = rng.normal(size=(n, 70)), rng.integers(0, 3, (n, 2)).astype(np.int8)
    whole = repeated.beside(Matrix.of(wide)).beside(Matrix.of(narrow))
    order, scale = rng.permutation(whole.width)[:-3], rng.uniform(1, 2, n)
    expected = np.column_stack([cells.toarray()[repeated.codes], wide, narrow])
    for ours, plain in [
        (whole, expected),
        (whole.select(order).times(scale), expected[:, order] * scale[:, None]),
    ]:
        weights = rng.normal(size=n)
        other = Matrix.of(sparse.random(n, width, 0.01, random_state=1))
        form = np.cov(rng.normal(size=(ours.width, 9)))
        assert_allclose(ours.explicit().toarray(), plain)
        assert_allclose(densified(ours.cross(ours)), plain.T @ plain, atol=1e-10)
        assert_allclose(densified(ours.cross(ours, weights)), plain.T * weights @ plain, atol=1e-10)
        assert_allclose(densified(ours.cross(other)), plain.T @ other.cells.toarray(), atol=1e-10)
        assert_allclose(ours.dot(form[:, :3]), plain @ form[:, :3], atol=1e-10)
        assert_allclose(ours.row_forms(form), np.diag(plain @ form @ plain.T))


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_large_frame_is_read_in_place(order):
    values = np.asarray(np.random.default_rng(0).normal(size=(45_000, 100)), order=order)
    data = pd.DataFrame(values, columns=[f"z{j}" for j in range(100)], copy=False)
    data["x"], data["y"] = data.z0 + data.z1 * data.z2, data.z0 + data.z3 * data.z4
    model = miv.liml("y ~ [x ~ " + " + ".join(data.columns[:100]) + "]", data)
    panel = model._problem.blocks.rows.whole("").Z.panels[-1]
    assert panel.shape == values.shape and np.shares_memory(panel, values)
    fitted = np.column_stack([np.ones(len(data)), values])
    assert_allclose(
        model.fit().first_stage.params["x"],
        np.linalg.lstsq(fitted, data.x, rcond=None)[0],
        atol=1e-10,
    )

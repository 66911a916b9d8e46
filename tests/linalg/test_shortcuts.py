"""The routes that large designs take, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import manyiv_sm as miv
from manyiv_sm.linalg import leverage_one, pairs, triangular


def bail(n, dates, seed=0):
    rng = np.random.default_rng(seed)
    sizes = {"date": dates, "judge": 4, "black": 2}
    data = pd.DataFrame({name: rng.integers(0, size, n) for name, size in sizes.items()})
    u, v, data["weight"] = *rng.standard_normal((2, n)), rng.integers(1, 3, n)
    return data.assign(x=data.judge / 3 + u + v, y=u * (1 + data.black))


def dense_leverages(rows):
    Z = rows.Z.explicit().toarray()
    return np.einsum("ij,ji->i", Z, np.linalg.pinv(Z, rcond=1e-10))


@pytest.mark.parametrize("weights", [None, "weight"])
def test_leverages_from_the_entries_that_a_row_meets(weights):
    data = bail(900, 30).assign(age=np.arange(900) % 41)
    model = miv.liml(
        "y ~ [x ~ C(judge)] + age + C(black):age", data, absorb="date", weights=weights
    )
    rows = model._problem.projection.rows.whole("")
    assert_allclose(rows.leverage, dense_leverages(rows), rtol=1e-9)


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("controls", ["", " + black"])
def test_pairs_by_cell_and_low_rank(monkeypatch, weights, controls):
    data = bail(12_000, 400)
    data.loc[:40, "judge"] = 4

    def numbers():
        model = miv.ujive("y ~ [x ~ C(judge)]" + controls, data, absorb="date", weights=weights)
        return [model.fit().jackknife_ar_test(value).statistic for value in (0, 1)]

    shortcuts, original = [], pairs.CrossFitWeights._within_cells
    monkeypatch.setattr(
        pairs.CrossFitWeights,
        "_within_cells",
        lambda *arguments: shortcuts.append(original(*arguments)) or shortcuts[-1],
    )
    found = numbers()
    assert all(shortcuts) and 0 < shortcuts[0][0].mean() < 0.2
    monkeypatch.setattr(pairs, "_NARROW", -1)
    assert_allclose(found, numbers(), rtol=1e-7)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("absorb", [False, True])
def test_bridges_have_leverage_one(monkeypatch, seed, absorb):
    rng = np.random.default_rng(seed)
    cell = rng.integers(0, 40, 170)
    data = bail(170, 1, seed).assign(date=cell, judge=cell + rng.integers(0, 3, 170))
    formula = "y ~ [x ~ C(judge)]" + " + C(date)" * (not absorb)
    problem = miv.liml(formula, data, absorb="date" if absorb else None)._problem
    rows = problem.projection.rows.whole("")
    plain = leverage_one.singletons(rows.Z)
    monkeypatch.setattr(leverage_one, "_WORTH_A_SEARCH", 0)
    marked = leverage_one.singletons(rows.Z)
    assert (dense_leverages(rows)[marked] > 1 - 1e-9).all() and marked.sum() >= plain.sum()


def test_the_square_of_a_large_triangle(monkeypatch):
    monkeypatch.setattr(triangular, "_MIDDLING", 10)
    lower, out = np.tril(np.random.default_rng(0).normal(size=(300, 300))), np.zeros((300, 300))
    triangular.triangular_square(lower, out)
    assert_allclose(out, lower.T @ lower, atol=1e-10)

"""A row is dropped exactly when the value of a term rests on a missing one."""

import numpy as np
import pandas as pd
import pytest

from samples import assert_same, fit, sample


def gappy():
    """v is missing in the first 20 rows, which are those that were not asked."""
    data = sample().assign(asked=(np.arange(240) >= 20).astype(int))
    return data.assign(v=data.v.where(data.asked == 1))


def test_a_gap_in_the_branch_not_taken_keeps_its_row():
    data = gappy()
    assert_same(fit(data, "np.where(asked == 1, v, 0)"), fit(data.fillna(0), "v"))


@pytest.mark.parametrize(
    ("term", "engine"),
    [
        ("np.where(v > 0, 1, 0)", "formulaic"),
        ("I(v.between(0, 1))", "patsy"),
        ("np.digitize(v, [0, 1])", "patsy"),
        ("I((v > 0) * h.fillna(0))", "patsy"),
    ],
)
def test_a_gap_under_a_comparison_drops_its_row(term, engine):
    data = gappy()
    assert_same(fit(data, term, engine=engine), fit(data[20:], term, engine=engine))


def test_a_missing_lag_under_a_comparison_drops_its_row():
    data = sample()
    lag = data.v.groupby(data.g).shift(1)
    want = fit(data.assign(rose=lag > 0)[lag.notna()], "rose")
    assert_same(fit(data, "I(v.groupby(g).shift(1) > 0)"), want)


def test_code_that_handles_its_gaps_keeps_the_rows():
    data = sample().assign(v=lambda d: d.v.where(d.index >= 20))
    assert (
        fit(data, "np.where(v.isna(), 0, v > 0)").nobs
        == fit(data, "I(v.fillna(0) > 0)").nobs
        == 240
    )


def positive(values):
    return np.where(values > 0, 1, 0)


def filled(values):
    return values.fillna(0) > 0


#: For each term, whether it rests on a gap, given those of v and u.
RESTS = {
    "I(v >= u)": lambda d, v, u: v | u,
    "np.greater(v, 0)": lambda d, v, u: v,
    "v.gt(u)": lambda d, v, u: v | u,
    "I(v.round().isin([1, 2]))": lambda d, v, u: v,
    "C(np.digitize(v, [0, 1]))": lambda d, v, u: v,
    "I(np.digitize(v, [0, 1]) == 1)": lambda d, v, u: v,
    "I((v > 0) & (u > 0))": lambda d, v, u: (v | u) & ~(d.v <= 0) & ~(d.u <= 0),
    "I(v.isna() | (v > 0))": lambda d, v, u: v & ~v,
    "I(v.notna() * (v > 0))": lambda d, v, u: v & ~v,
    "np.where(g > 5, v > 0, u > 0)": lambda d, v, u: np.where(d.g > 5, v, u),
    "np.select([g > 5, u > 0], [1, 2], 3)": lambda d, v, u: u & (d.g <= 5),
    "v.where(v > 0, 0)": lambda d, v, u: v,
    "v.where(v.notna(), u)": lambda d, v, u: v & u,
    "np.fmax(v, 0)": lambda d, v, u: v & ~v,
    "I(np.log(v) > -1)": lambda d, v, u: ~(d.v >= 0),
    "I(v.diff() > 0)": lambda d, v, u: d.v.diff().isna(),
    "I(v.shift(1).fillna(0))": lambda d, v, u: v & ~v,
    "I(1.0 * (v > 0).shift(1, fill_value=False))": lambda d, v, u: v.shift(1, fill_value=False),
    "I(v.groupby(g).transform('mean'))": lambda d, v, u: v & ~v,
    "I(v > v.mean())": lambda d, v, u: v,
    "center(1 * (v > 0))": lambda d, v, u: v,
    "np.array([each > 0 for each in v])": lambda d, v, u: v,
    "v.map(lambda each: each > 0)": lambda d, v, u: v,
    "positive(v)": lambda d, v, u: v,
    "filled(v)": lambda d, v, u: v & ~v,
    "I(text == 'a')": lambda d, v, u: v,
    "text.isin(['a'])": lambda d, v, u: v,
    "I(text.str.upper() == 'A')": lambda d, v, u: v,
    "text.str.contains('a', na=False)": lambda d, v, u: v & ~v,
}


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
@pytest.mark.parametrize("term", RESTS)
def test_a_row_goes_exactly_when_its_value_rests_on_a_gap(term, engine):
    data, rng = sample(), np.random.default_rng(1)
    data["u"] = pd.Series(rng.normal(size=240)).mask(rng.random(240) < 0.2)
    data["v"] = data.v.mask(rng.random(240) < 0.2)
    data["text"] = pd.Series(rng.choice(["a", "b"], 240)).mask(data.v.isna())
    results = fit(data, term, engine=engine, eval_env=globals())
    expected = np.asarray(RESTS[term](data, data.v.isna(), data.u.isna()))
    assert list(results.resid.index) == list(data.index[~expected])
    assert list(results.predict(data).isna()) == list(expected)


@pytest.mark.parametrize(
    "term", ["v.between(0, 1)", "np.where(asked == 1, v, 0)", "np.digitize(v, [0, 1])"]
)
def test_a_partition_of_nothing_but_gaps(term):
    parts = pytest.importorskip("dask.dataframe").from_pandas(gappy(), chunksize=20)
    assert_same(fit(parts, term, eval_env=globals()), fit(gappy(), term, eval_env=globals()))

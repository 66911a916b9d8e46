"""What a file holds: built-in types, pinned fields, labels spelt out, and no sentence."""

import datetime as dt
import json
import pickle
import uuid
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import manyiv_sm as miv
from manyiv_sm import _limits
from manyiv_sm.saving import records
from manyiv_sm.saving.state import to_state

import designs
from saved import exchange

PLAIN = (type(None), bool, int, float, str, bytes)
DAYS = pd.date_range("2021-03-25", periods=8)
INDEXES = {
    "zoned": pd.date_range("2021-03-28", periods=8, freq="h", tz="Europe/Paris", name="when"),
    "offset": DAYS.tz_localize(dt.timezone(dt.timedelta(hours=-3.5))),
    "seconds": DAYS.as_unit("s").insert(3, pd.NaT)[:8],
    "month ends": pd.date_range("2020", periods=8, freq=pd.offsets.MonthEnd(2)),
    "holidays": pd.bdate_range("2020", periods=8, freq="C", holidays=["2020-01-02"]),
    "quarters": pd.period_range("2020Q1", periods=8, freq="Q-MAR"),
    "years": DAYS.to_period("Y"),
    "durations": pd.timedelta_range("1h", periods=8),
    "intervals": pd.interval_range(0, 8, closed="left"),
    "dated intervals": pd.interval_range(pd.Timestamp("2020", tz="UTC"), periods=8),
    "categories": pd.CategoricalIndex(list("aabbccdd"), list("dcbaz"), ordered=True),
    "nullable": pd.Index([2**60 + 1, None, *range(6)], "Int64"),
    "booleans": pd.Index([True, None] * 4, "boolean"),
    "narrow": pd.Index(range(8), "float32"),
    "string": pd.Index([*"abcdefg", None], "string"),
    "inferred text": pd.Index(list("abcdefgh")),
    "objects": pd.Index(list("abcdefgh"), object),
    "arrow": pd.Index(range(8), "int16[pyarrow]"),
    "mixed": pd.Index(
        [Decimal("1.10"), Fraction(1, 3), uuid.UUID(int=7), (1, "a"), dt.time(3), 1j, pd.NA, b"x"]
    ),
    "dates": pd.Index(
        [*DAYS.date[:6], dt.timedelta(1), DAYS.tz_localize("CET")[7].to_pydatetime()]
    ),
    "levels": pd.MultiIndex.from_product([DAYS.to_period()[:4], ["a", None]], names=[("a", 1), 2]),
}


def leaves(tree):
    if type(tree) is dict:
        tree = [*tree, *tree.values()]
    if type(tree) in (list, tuple):
        return [leaf for item in tree for leaf in leaves(item)]
    return [tree]


def saved_and_loaded(value):
    assert all(type(leaf) in PLAIN for leaf in leaves(to_state(value)))
    return pickle.loads(pickle.dumps(value))


def test_the_fields_of_each_record_are_pinned():
    pinned = json.loads(Path(exchange.__file__).with_name("fields.json").read_text())
    now = {tag: " ".join(each.fields) for tag, each in records.BY_TAG.items() if "toy" not in tag}
    assert now == pinned and " _" not in " " + " ".join(now.values())


def test_no_sentence_is_saved():
    for name, results in exchange.fits().items():
        summary = results.summary().report
        results.remove_data()
        texts = [leaf for leaf in leaves(to_state(results)) if isinstance(leaf, str)]
        printed = [*summary.notes, *(text for _, text in summary.lines)]
        assert not [text for text in texts if text in printed or ". " in text], name


@pytest.mark.parametrize("name", INDEXES)
def test_an_index_returns_with_its_type_and_names(toy, name):
    results = miv.tsls("y ~ [x ~ z]", toy.set_axis(INDEXES[name])).fit()
    index = saved_and_loaded(results).resid.index
    pd.testing.assert_index_equal(index, INDEXES[name], exact=True)
    assert getattr(index, "freq", None) == getattr(INDEXES[name], "freq", None)


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
@pytest.mark.parametrize("name", ["zoned", "quarters", "intervals"])
def test_levels_return(frame, name, engine):
    frame["level"] = INDEXES[name][frame.judge]
    results = miv.tsls("y ~ [x ~ z1] + C(level)", frame, engine=engine).fit()
    assert saved_and_loaded(results).predict(frame).equals(results.predict(frame))


def test_a_formulas_outside_values_return(frame):
    outside = {"np": np, "means": frame.groupby("region").w.mean(), "some": {1, 2}, "table": frame}
    terms = "region.map(means) + judge.isin(some) + np.maximum(w, table.z3.median())"
    results = miv.tsls(f"y ~ [x ~ z1] + {terms}", frame, eval_env=outside).fit()
    assert saved_and_loaded(results).predict(frame).equals(results.predict(frame))


def test_a_label_of_unknown_type_is_saved_as_text(toy):
    paths = [Path(name) for name in "abcdefgh"]
    with pytest.warns(miv.IVWarning, match="Path are saved as text"):
        loaded = saved_and_loaded(miv.tsls("y ~ [x ~ z]", toy.set_axis(paths)).fit())
    assert list(loaded.resid.index) == list("abcdefgh")


def test_a_refusal_outlives_the_rows(frame, monkeypatch):
    monkeypatch.setattr(_limits, "PAIR_COLUMNS", replace(_limits.PAIR_COLUMNS, most=3))
    results = miv.ujive(designs.ONE, frame).fit()
    text = str(results.summary())
    results.remove_data()
    assert "needs 12 columns" in text and str(saved_and_loaded(results).summary()) == text

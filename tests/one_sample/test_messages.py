"""A refusal names its cause, and size alone does not exhaust the memory."""

import tracemalloc

import numpy as np
import pytest

import manyiv_sm as miv

from samples import BASE, assert_right_or_told, fit, sample


def test_more_instruments_than_rows_in_a_jackknife():
    rng = np.random.default_rng(0)
    y, x, z = rng.standard_normal(30), rng.standard_normal(30), rng.standard_normal((30, 40))
    with pytest.raises(ValueError, match="instruments.*30|30.*instruments"):
        miv.UJIVE(y, x, z).fit()


@pytest.mark.parametrize(("instrument", "absorb"), [("law", "g"), ("C(law)", "g"), ("unit", None)])
def test_the_instrument_that_was_lost_is_named(instrument, absorb):
    data = sample().assign(law=lambda d: d.g % 3, unit=1.0)
    with pytest.raises(ValueError, match="law" if absorb else "unit"):
        miv.tsls(f"y ~ [x ~ {instrument}] + w", data, absorb=absorb).fit()


def test_a_regressor_that_the_effects_absorb():
    with pytest.raises(ValueError, match="'x'.*absorb|absorb.*'x'"):
        fit(sample().assign(x=lambda d: d.g**2), absorb="g")


@pytest.mark.parametrize(("name", "typed"), [("%urban", "%urban"), ("age group", "`age group`")])
def test_a_name_that_needs_quoting_is_shown_quoted(name, typed):
    data = sample().rename(columns={"v": name})
    assert_right_or_told(lambda: fit(data, typed), fit(sample(), "v"), "Q(")


def test_a_column_added_after_the_model_is_built():
    data = sample()
    model = miv.tsls(BASE, data)
    data["state"] = data.g
    assert_right_or_told(
        lambda: model.fit("cluster", {"groups": "state"}), fit(data, groups="g"), "built"
    )


def test_a_jackknife_summary_needs_no_fourth_power_of_the_regressors():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((200, 60))
    x = 2 * z[:, :50] + rng.standard_normal((200, 50))
    results = miv.UJIVE(x.sum(axis=1) + rng.standard_normal(200), x, z).fit()
    tracemalloc.start()
    try:
        text = str(results.summary())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert "not available" not in text
    assert peak < 25e6


def test_the_jackknife_diagnostics_are_the_same_without_the_tests_tensor(monkeypatch):
    model = miv.ujive("y ~ [x + v ~ z1 + z2 + z3] + w", sample())
    want = str(model.fit().summary())
    monkeypatch.setattr("manyiv_sm.one_sample.procedures.jackknife._FEW_REGRESSORS", 0)
    assert str(model.fit().summary()) == want

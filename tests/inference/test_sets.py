"""A value is in a set exactly when its test accepts it."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import manyiv_sm as miv

from designs import ONE, TWO, mixed

JUST = "y ~ [x ~ z1] + w"
THREE = "y ~ [x + x2 + I(x * x2) ~ z1 + z2 + z3 + z1:z3 + C(judge)] + w"


def assert_inverts(res, method, alpha=0.05, count=25, margin=1e-6, **options):
    found = res.conf_set(method, alpha, "x", **options)
    test = getattr(res, method.replace("-", "_") + "_test")
    ends = [end for piece in found.intervals for end in piece if np.isfinite(end)]
    values = [*(0.5 + np.tan(np.linspace(-1.5707, 1.5707, count)))]
    values += [end + side * margin * (1 + abs(end)) for end in ends for side in (-1, 1)]
    for value in values:
        assert (value in found) == (test({"x": value}, **options).pvalue >= alpha), (value, found)
    return found


@pytest.mark.parametrize("formula", [JUST, ONE, TWO, THREE], ids=["just", "one", "two", "three"])
@pytest.mark.parametrize("strength", [0, 0.25, 0.5, 3])
def test_homoskedastic_sets(formula, strength):
    for seed, alpha in enumerate([0.05, 0.2, 0.6]):
        res = miv.liml(formula, mixed(120, seed, strength)).fit()
        for method in ("ar", "k", "lr", "clr", "adjusted-t"):
            assert_inverts(res, method, alpha)
        for method in ("lr", "clr"):
            assert_inverts(res, method, alpha, many=False)


@pytest.mark.parametrize("formula", [JUST, ONE], ids=["just", "one"])
@pytest.mark.parametrize("strength", [0, 0.3, 1, 30])
@pytest.mark.filterwarnings("ignore:The cross-fit variance")
def test_robust_and_jackknife_sets(formula, strength):
    for seed, covariance in enumerate(
        [["HC1"], ["cluster", {"groups": "firm"}], ["HAC", {"maxlags": 2}]]
    ):
        data = mixed(200, seed, strength)
        for method in ("ar", "k"):
            assert_inverts(miv.liml(formula, data).fit(*covariance), method, count=101)
        assert_inverts(
            miv.ujive(formula, data).fit(), "jackknife-ar", [0.05, 0.3, 0.8][seed], count=101
        )


@pytest.mark.parametrize("method", ["ar", "k", "jackknife-ar"])
def test_robust_sets_with_a_free_coefficient(frame, method):
    assert not assert_inverts(miv.ujive(TWO, frame).fit(), method, margin=1e-4).is_empty


def test_the_k_set_has_its_narrow_second_piece():
    res = miv.liml(ONE, mixed(strength=30).eval("y = y + 0.2 * x2")).fit()
    for fit in (res, res.get_robustcov_results("HC0")):
        assert len(assert_inverts(fit, "k", margin=1e-9).intervals) >= 2


def test_the_toy_sets(toy):
    found = miv.tsls("y ~ [x ~ z]", toy).fit().conf_set("ar")
    assert_allclose(found.intervals, [(0.787, 2.548)], atol=5e-4)
    assert found.is_bounded and not found.is_empty and 2 in found and 3 not in found
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.intervals = []
    whole = miv.tsls("y ~ [x ~ z]", toy.assign(z=[1, 0, 0, 1, 1, 0, 0, 0])).fit().conf_set("ar")
    assert whole.intervals == [(-np.inf, np.inf)] and not whole.is_bounded


def test_invalid_instruments_give_an_empty_set(frame):
    found = miv.liml(ONE, frame.assign(y=frame.y + 3 * frame.z3)).fit().conf_set("ar")
    assert found.is_empty and found.intervals == [] and "empty" in repr(found)


@pytest.mark.parametrize(
    ("cov_type", "method"), [("many", "clr"), ("many", "k"), ("HC0", "ar"), ("HC0", "k")]
)
def test_sets_repeat_and_follow_the_units(frame, cov_type, method):
    first, again = (miv.liml(ONE, frame).fit(cov_type).conf_set(method) for _ in range(2))
    assert first == again
    rescaled = miv.liml(ONE, frame.assign(x=frame.x * 1e8)).fit(cov_type).conf_set(method)
    assert_allclose(np.array(rescaled.intervals) * 1e8, first.intervals, rtol=1e-7)


def test_a_subset_k_test_with_one_degree_of_freedom_is_refused(frame):
    res = miv.liml("y ~ [x + x2 ~ z1 + z2 + z3]", frame.head(5)).fit()
    for use in (lambda: res.k_test({"x": 0}), lambda: res.conf_set("k", param="x")):
        with pytest.raises(miv.IVError, match="one direction only"):
            use()

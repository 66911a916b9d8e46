"""The storage type of a number does not change the answer."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import manyiv_sm as miv

from samples import assert_right_or_told, assert_same, assert_told, fit, sample


@pytest.mark.parametrize(
    ("term", "engine"),
    [
        ("I(income**4)", "patsy"),
        ("I(sales * assets)", "patsy"),
        ("sales:assets", "formulaic"),
        ("poly(income, 4, raw=True)", "formulaic"),
    ],
)
def test_large_integers_do_not_overflow(term, engine):
    rng = np.random.default_rng(1)
    sales, assets = rng.integers(10**9, 9 * 10**9, (2, 240))
    data = sample().assign(income=rng.integers(20_000, 200_000, 240), sales=sales, assets=assets)
    assert_same(fit(data, term, engine=engine), fit(data.astype(float), term, engine=engine), 1e-6)


def test_long_identifiers_stay_apart_under_formulaic():
    data = sample()
    data["tract"] = pd.array(2**60 + data.g.to_numpy(), dtype="Int64")
    data.loc[0, "tract"] = pd.NA
    assert_same(fit(data, "C(tract)", engine="formulaic"), fit(data[1:], "C(g)"))


def test_a_float32_control_spans_an_instrument():
    data = sample().assign(total=lambda d: d.z3 + d.w)
    got = fit(data.astype({"total": "float32"}), "total")
    assert_same(got, fit(data, "total"), 1e-5)
    assert "z3" in got.dropped.columns


def test_float32_rounding_does_not_identify_a_model():
    data = sample().assign(total=lambda d: d.z3 + d.w).astype("float32")
    with pytest.raises(ValueError, match="not identified"):
        miv.tsls("y ~ [x ~ z3] + w + total", data).fit()


def test_collinear_float32_controls_are_named():
    data = sample().assign(total=lambda d: d.v + d.w).astype("float32")
    assert_told(lambda: fit(data, "v + total"), "collinear", "total")


def test_a_sum_of_booleans_counts_them():
    data = sample().assign(car=lambda d: d.g > 5, house=lambda d: d.h > 3)
    want = fit(data.astype({"car": int, "house": int}), "I(car + house)")
    assert_right_or_told(lambda: fit(data, "I(car + house)"), want, "car + house")


def test_integer_arithmetic_stays_exact():
    data = sample().assign(code=lambda d: 2**55 + d.g)
    assert_same(fit(data, "C(code % 100)"), fit(data, "C(g)"))
    assert "C(g // 3)[T.1]" in fit(data, "C(g // 3)").params


def test_a_float32_year_and_its_square_both_stay():
    data = sample().assign(year=lambda d: 1990 + d.g, square=lambda d: d.year**2)
    narrow = data.astype({"year": "float32", "square": "float32"})
    assert_same(fit(narrow, "year + square"), fit(data, "g + I(g**2)"), 1e-6)


def fourth_root_of_power(values):
    return (values**4) ** 0.25


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
@pytest.mark.parametrize("dtype", ["int64", "uint32", "Int64", "int64[pyarrow]"])
@pytest.mark.parametrize(
    "term",
    [
        *[
            "np.power(a, 4)",
            "a.pow(4)",
            "np.log(a * a * a * b)",
            "I(a.to_numpy() ** 4)",
            "I(b - a)",
        ],
        *[
            "I(a**-1)",
            "I(np.where(g > 5, a, b) ** 5)",
            "fourth_root_of_power(a)",
            "I(2 ** (6 * g))",
        ],
    ],
)
def test_integers_give_what_floats_do(term, dtype, engine):
    a, b = np.random.default_rng(1).integers(10**5, 10**6, (2, 240))
    data, options = sample().assign(a=a, b=b), {"engine": engine, "eval_env": globals()}
    got, want = (
        fit(data.astype({"a": dtype, "b": dtype}), term, **options),
        fit(1.0 * data, term, **options),
    )
    assert_allclose(got.params, want.params, rtol=1e-8)
    assert_allclose(got.predict(data), want.fittedvalues, rtol=1e-8)


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
@pytest.mark.parametrize("control", ["total", "I(total / 7)", "center(total)"])
@pytest.mark.parametrize("seed", range(3))
def test_rounding_to_single_is_never_an_instrument(control, seed, engine):
    size = 10.0 ** (4 * seed - 4)
    data = sample(seed=seed).assign(total=lambda d: size * (d.z3 + 3 * d.w))
    single = data.astype("float32")
    for frame in (single, single.astype(float)) if control == "total" else [single]:
        assert_same(fit(frame, control, engine=engine), fit(data, control, engine=engine), 1e-5)


@pytest.mark.filterwarnings("ignore:The two samples share")
def test_single_precision_in_arrays_and_in_two_samples():
    data = sample().assign(one=1.0, total=lambda d: (d.z1 + d.w).astype("float32"))
    Z = data[["one", "w", "z1", "z2"]]
    assert miv.TSLS(data.y, data[["one", "x"]], Z.assign(total=data.total)).fit().n_instruments == 3
    assert miv.TSLS(data.y, data[["one", "total", "x"]], Z).fit().n_controls == 2
    assert (
        miv.TwoSampleLVR.from_formula("y ~ [x ~ z1 + total] + w", data, data).fit().n_instruments
        == 1
    )
    with pytest.raises(miv.IVError, match="fit 'total' exactly"):
        miv.tsls("y ~ [total ~ z1 + z2] + w", data)

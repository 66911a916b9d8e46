"""Frames as users have them: types, gaps, redundant columns and alignment."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import manyiv_sm as miv

import designs

engines = pytest.mark.parametrize("engine", ["patsy", "formulaic"])
MODELS = [miv.TSLS, miv.LIML, miv.Fuller, miv.EfficientLIML, miv.UJIVE, miv.HFUL]


def assert_toy(res):
    assert_allclose(res.params, [2, 2])
    assert res.bse["x"] == pytest.approx(np.sqrt(1 / 12))
    assert (res.nobs, res.n_instruments, res.ar_test().df) == (8, 1, (1, 6))
    assert res.first_stage.table.loc["x", "F"] == pytest.approx(24)


def with_ninth(toy, **values):
    row = pd.DataFrame([{"z": 1, "x": 9, "y": -50, "w": 0.0} | values], index=[0])
    return pd.concat([toy, row.astype({k: float for k, v in values.items() if v is np.nan})])


@pytest.mark.parametrize(
    ("instruments", "dropped"),
    [
        ("C(z)", None),
        ("z + z2", "z2"),
        ("unused", "unused[never]"),
        ("1 + z", "1 in the bracket"),
        ("z + zero", "zero"),
    ],
)
def test_redundant_instruments(toy, instruments, dropped):
    unused = pd.Categorical(toy.z.map({0: "a", 1: "b"}), ["never", "a", "b"])
    res = miv.tsls(
        f"y ~ [x ~ {instruments}]", toy.assign(z2=toy.z + 10, unused=unused, zero=0)
    ).fit()
    assert_toy(res)
    assert list(res.dropped.columns) == [dropped] * bool(dropped)
    assert not dropped or dropped in str(res.summary())


def test_a_redundant_control_warns_and_leaves_params(toy):
    with pytest.warns(miv.IVWarning, match="'twice'") as caught:
        res = miv.liml("y ~ [x ~ z] + w + twice", toy.assign(twice=2 * toy.w)).fit()
    assert caught[0].filename == __file__
    assert res.dropped.columns == {"twice": "collinear control"}
    assert_allclose(res.params, miv.liml("y ~ [x ~ z] + w", toy).fit().params)


@engines
@pytest.mark.parametrize(
    "dtype",
    [
        *["bool", "boolean", "Int64", "Float64", "int8", "uint8", "float32", "float16", "object"],
        *["string", "category", "int64[pyarrow]", "bool[pyarrow]", "string[pyarrow]"],
    ],
)
def test_types(toy, dtype, engine):
    if "pyarrow" in dtype:
        pytest.importorskip("pyarrow")
    toy["z"] = toy.z.astype(str if "string" in dtype else bool if "bool" in dtype else int).astype(
        dtype
    )
    for instrument in ("z", "C(z)"):
        assert_toy(miv.tsls(f"y ~ [x ~ {instrument}]", toy, engine=engine).fit())
    if dtype not in ("bool", "int8", "uint8"):
        longer = toy.reindex(range(9)).fillna({"x": 1, "y": 1})
        for instrument in ("z", "C(z)"):
            assert_toy(miv.tsls(f"y ~ [x ~ {instrument}]", longer, engine=engine).fit())


@engines
def test_numbers_in_object_columns_stay_numbers(toy, engine):
    data = toy.astype(object).assign(y=[Decimal(int(v)) for v in toy.y])
    assert_toy(miv.tsls("y ~ [x ~ z]", data, engine=engine).fit())


@engines
def test_narrow_integers_do_not_overflow(frame, engine):
    frame["age"] = 20 + 2 * frame.firm
    narrow = frame.astype({"age": np.int8, "year": np.int16})
    first, second = (
        miv.liml("y ~ [x ~ z1 + z2] + I(age**2) + age:year", d, engine=engine).fit()
        for d in (frame, narrow)
    )
    assert_allclose(first.params, second.params)


def test_integer_levels_keep_their_names_despite_gaps(frame):
    frame["judge"] = frame.judge.astype("Int64").mask(frame.index == 4)
    assert "C(judge)[T.1]" in miv.liml("y ~ [x ~ z1] + C(judge)", frame).exog_names


@engines
@pytest.mark.parametrize("library", ["polars", "pyarrow", "dict"])
def test_other_frames(frame, library, engine):
    frame.loc[5, "w"], frame["region"] = np.nan, frame.region.astype("category")
    if library == "dict":
        data = {name: column.to_numpy() for name, column in frame.items()}
    else:
        module = pytest.importorskip(library)
        data = module.from_pandas(frame) if library == "polars" else module.Table.from_pandas(frame)
    ours, plain = (
        miv.liml(designs.ONE, each, weights="weight", engine=engine).fit(
            "cluster", {"groups": each["firm"]}
        )
        for each in (data, frame)
    )
    pd.testing.assert_series_equal(ours.bse, plain.bse)
    assert_allclose(ours.predict(data), plain.predict(frame))


def test_statas_labelled_categories(frame, tmp_path):
    labels = {"judge": {j: f"Judge {'fedcba'[j]}" for j in range(6)}, "firm": {0: "none"}}
    frame.to_stata(tmp_path / "data.dta", value_labels=labels)
    data = pd.read_stata(tmp_path / "data.dta")
    res = miv.liml("y ~ [x ~ z1 + z2] + judge", data).fit()
    assert res.params.index[1] == "judge[T.Judge e]"
    assert_allclose(res.params, miv.liml("y ~ [x ~ z1 + z2] + C(judge)", frame).fit().params)
    with pytest.raises(miv.IVError, match="'firm' looks like numbers.*'none'"):
        miv.liml("y ~ [x ~ z1] + firm", data)
    with pytest.raises(miv.IVError, match="'judge' must be numeric.*convert_categoricals"):
        miv.liml("judge ~ [x ~ z1]", data)


@engines
@pytest.mark.parametrize("odd", ["1,5", " 2.0", ".", "n/a"])
@pytest.mark.parametrize("formula", ["y ~ [x ~ z] + w", "y ~ [w ~ z]", "w ~ [x ~ z]"])
def test_numbers_read_as_text(toy, odd, formula, engine):
    toy["w"] = [*map(str, toy.w[:7]), odd]
    with pytest.raises(
        miv.IVError, match=f"'w' looks like numbers but holds text, such as '{odd}'"
    ):
        miv.liml(formula, toy, engine=engine)


def test_dates_need_to_be_declared(toy):
    toy["day"] = pd.to_datetime("2020-01-01") + pd.to_timedelta(toy.z, "D")
    assert_toy(miv.tsls("y ~ [x ~ C(day)]", toy).fit())
    with pytest.raises(miv.IVError, match="'day' holds datetime"):
        miv.tsls("y ~ [x ~ day]", toy)


@engines
def test_one_mask_by_position_for_every_input(toy, engine):
    data, clusters, weights = with_ninth(toy, z=np.nan), np.arange(9) % 4, np.arange(1.0, 10)
    data = data.iloc[[0, 1, 8, 2, 3, 4, 5, 6, 7]]
    res = miv.tsls("y ~ [x ~ z]", data, weights=weights, engine=engine).fit(
        "cluster", {"groups": clusters}
    )
    plain = miv.tsls("y ~ [x ~ z]", toy, weights=np.delete(weights, 2)).fit(
        "cluster", {"groups": np.delete(clusters, 2)}
    )
    assert res.nobs == 8 and res.resid.index.equals(toy.index)
    assert {reason: list(at) for reason, at in res.dropped.rows.items()} == {
        "missing value in 'z'": [2]
    }
    assert_allclose(res.bse, plain.bse)


@pytest.mark.parametrize(
    "control",
    ["center(w)", "standardize(w)", "bs(w, df=3)", "I(w > 0)", "C(np.sign(w))", "np.log(w + 2)"],
)
def test_one_missing_value_drops_one_row(toy, control):
    res = miv.tsls(f"y ~ [x ~ z] + {control}", with_ninth(toy, w=np.nan)).fit()
    assert res.nobs == 8
    assert_allclose(res.params, miv.tsls(f"y ~ [x ~ z] + {control}", toy).fit().params)


def test_a_formula_may_handle_its_own_gaps(toy):
    assert miv.tsls("y ~ [x ~ z] + I(w.fillna(0) > 0)", with_ninth(toy, w=np.nan)).fit().nobs == 9


@engines
def test_a_missing_category_and_infinity(toy, engine):
    data = with_ninth(toy).assign(g=[*"aaaabbbb", None])
    assert_toy(miv.tsls("y ~ [x ~ g]", data, engine=engine).fit())
    with pytest.raises(miv.IVError, match="missing values in 'g'"):
        miv.tsls("y ~ [x ~ g]", data, missing="raise", engine=engine)
    with pytest.raises(miv.IVError, match="'w' is infinite"):
        miv.tsls("y ~ [x ~ z] + w", with_ninth(toy, w=np.inf), engine=engine)
    with pytest.raises(miv.IVError, match="no rows to fit.*missing value in 'w'"):
        miv.tsls("y ~ [x ~ z] + w", toy.assign(w=np.nan), engine=engine)


def test_weights_subsets_and_groups(toy):
    data = with_ninth(toy).reset_index(drop=True)
    res = miv.tsls("y ~ [x ~ z]", data, weights=[1] * 8 + [0]).fit()
    assert_toy(res)
    assert list(res.dropped.rows["zero weight"]) == [8]
    for subset in (data.x < 9, range(8)):
        assert_toy(miv.tsls("y ~ [x ~ z]", data, subset, weights=np.ones(9)).fit())
    for options, message in [
        ({"weights": -np.ones(9)}, "must not be negative"),
        ({"weights": np.ones(5)}, "5 values for 9 rows"),
        ({"weights": data.x[::-1]}, "index of weights differs"),
        ({"weights": "wt"}, "no column 'wt'"),
        ({"subset": [True, False]}, "subset must be"),
        ({"missing": "skip"}, "missing must be one of"),
        ({"engine": "r"}, "engine must be one of"),
    ]:
        with pytest.raises(miv.IVError, match=message):
            miv.tsls("y ~ [x ~ z]", data, **options)
    for groups, message in [
        (data.z[::-1], "index of groups differs"),
        (data.z.where(data.x < 9), "missing in 1"),
        ([1] * 9, "1 cluster"),
    ]:
        with pytest.raises(miv.IVError, match=message):
            miv.tsls("y ~ [x ~ z]", data).fit("cluster", {"groups": groups})


@pytest.mark.parametrize("cls", MODELS)
def test_the_data_and_the_results_do_not_touch_each_other(frame, cls):
    frame.loc[2, "w"] = np.nan
    before = frame.copy(deep=True)
    res = cls.from_formula(designs.ONE, frame, weights="weight").fit()
    params, residuals = res.params, res.resid
    res.summary(), res.compare(), res.conf_set("ar"), res.get_robustcov_results(res.cov_type)
    pd.testing.assert_frame_equal(frame, before)
    frame.loc[:, ["y", "x", "z1", "w", "weight"]] = 0.0
    handed_out = res.params
    handed_out.iloc[:] = 0
    assert res.params.equals(params) and res.resid.equals(residuals)


@pytest.mark.parametrize("step, start", [(1, -3), (7, 1990), (2**50, -(2**62)), (1, 2**63 - 9)])
def test_long_columns_of_integers_are_coded_as_any_others(step, start):
    data = designs.mixed(1500)
    data["code"] = start + step * data.judge
    fits = [
        miv.liml("y ~ [x ~ z1 + z2] + C(code)", d).fit()
        for d in (data, data.astype({"code": object}))
    ]
    pd.testing.assert_series_equal(fits[0].params, fits[1].params)

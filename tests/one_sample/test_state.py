"""A model holds the data as they were when it was built, and sheds them when asked."""

import copy
import itertools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import manyiv_sm as miv

from samples import BASE, assert_right_or_told, assert_same, assert_told, fit, sample


def partitioned(data):
    return pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)


def test_clusters_overwritten_after_the_model_is_built():
    """Without copy-on-write (pandas 2), assigning through .loc does the same."""
    columns = {name: column.to_numpy(copy=True) for name, column in sample().items()}
    model = miv.tsls(BASE, pd.DataFrame(columns, copy=False))
    columns["g"][:] = np.sort(columns["g"])
    assert_right_or_told(
        lambda: model.fit("cluster", {"groups": "g"}), fit(sample(), groups="g"), "built"
    )


def test_a_dask_column_replaced_after_the_model_is_built():
    data = partitioned(sample())
    model = miv.tsls(BASE, data)
    data["y"] = 10 * data.y
    assert_same(model.fit("HC1"), fit(sample(), cov_type="HC1"))


@pytest.mark.parametrize("what", ["values", "rows"])
def test_partitions_that_differ_from_pass_to_pass(what):
    seeds = itertools.count()

    def unsteady(part):
        draws = np.random.default_rng(next(seeds)).random(len(part))
        return part.assign(y=part.y + draws) if what == "values" else part[draws < 0.7]

    data = partitioned(sample()).map_partitions(unsteady, meta=sample()[:0])
    assert_told(lambda: fit(data, cov_type="HC1"), "persist")


@pytest.mark.parametrize(
    ("term", "gaps"), [("v.fillna(v.mean())", [30, 110, 190]), ("v.ffill()", [80, 160])]
)
def test_filling_gaps_from_other_rows_on_dask(term, gaps):
    data = sample().assign(v=lambda d: d.v + d.index / 40)
    data.loc[gaps, "v"] = np.nan
    assert_right_or_told(lambda: fit(partitioned(data), term), fit(data, term), term, "other rows")


@pytest.mark.parametrize(
    ("duplicate", "form"), [(copy.deepcopy, pd.DataFrame), (copy.copy, partitioned)]
)
def test_a_copy_can_do_what_the_original_can(duplicate, form):
    twin = duplicate(fit(form(sample())))
    assert_same(twin.get_robustcov_results("cluster", groups="g"), fit(sample(), groups="g"))


def test_predict_on_the_fitted_frame_when_a_level_has_no_outcome():
    data = sample().assign(y=lambda d: d.y.where(d.g != 11))
    results = fit(data, "C(g)")
    assert_allclose(results.predict(data), results.fittedvalues.reindex(data.index))


def test_predict_on_the_fitted_frame_when_a_singleton_was_dropped():
    data = sample().assign(g=lambda d: d.g.where(d.index > 0, 99))
    results = miv.ujive(BASE, data, absorb="g").fit()
    assert_allclose(results.predict(data), results.fittedvalues.reindex(data.index))


def test_remove_data_removes_a_frame_that_the_formula_names():
    data = sample(5000).assign(name=[f"patient {row}" for row in range(5000)])
    results = miv.tsls(f"{BASE} + I(v - df.v.mean())", data, eval_env={"df": data}).fit()
    want = results.fittedvalues[:5]
    results.remove_data()
    content = pickle.dumps(results)
    assert b"patient" not in content and len(content) < 20_000
    assert_allclose(pickle.loads(content).predict(data[:5]), want)


def test_a_level_that_the_frame_never_had_is_refused():
    with pytest.raises(ValueError, match="99"):
        fit(sample(), "C(g)").predict(sample().assign(g=np.r_[99, np.zeros(239, int)]))


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
@pytest.mark.parametrize("how", ["outcome", "weights", "subset", "leverage"])
@pytest.mark.parametrize(
    ("extra", "absorb"), [("C(g)", None), ("1", "g + h"), ("1", "g:odd"), ("name", None)], ids=str
)
@pytest.mark.parametrize("level", [0, 11])
def test_predict_on_the_fitted_frame_is_nan_where_a_level_or_cell_was_lost(
    level, extra, absorb, how, engine
):
    data = sample().assign(
        odd=lambda d: d.index // 12 % 2, name=lambda d: pd.Categorical("n" + d.g.astype(str))
    )
    gone = (data.g == level) & ((data.odd == 1) | (absorb != "g:odd"))
    options = {"weights": {"weights": 1.0 * ~gone}, "subset": {"subset": ~gone}}.get(how, {})
    if how == "outcome":
        data["y"] = data.y.mask(gone)
    if how == "leverage":
        data = data[~gone | (data.index == gone.idxmax())]
    cls = miv.UJIVE if how == "leverage" else miv.TSLS
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped as collinear")
        results = cls.from_formula(
            f"{BASE} + {extra}", data, absorb=absorb, engine=engine, **options
        ).fit()
    want = results.fittedvalues.reindex(data.index)
    results.remove_data()
    assert want.isna().any()
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(data), want)


def test_a_large_frame_says_that_its_clusters_were_overwritten():
    columns = {name: column.to_numpy(copy=True) for name, column in sample(20_000).items()}
    spare = dict.fromkeys(map(str, range(200)), columns["v"])
    model = miv.tsls(BASE, pd.DataFrame(columns | spare, copy=False))
    assert model.fit("cluster", {"groups": "g"}).n_groups == 12
    columns["g"][:] = columns["h"]
    with pytest.raises(miv.IVError, match="'g' was overwritten after the model was built"):
        model.fit("cluster", {"groups": "g"})


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_the_callers_objects_are_used_as_they_were(engine):
    data, scores = sample(), dict(enumerate(np.sqrt(range(7))))
    column = data.v.to_numpy(copy=True)
    results = miv.tsls(f"{BASE} + h.map(scores) + column", data, engine=engine).fit()
    scores[1], column[:] = 100.0, 0
    assert_allclose(results.predict(data), results.fittedvalues)
    results.remove_data()
    assert sample().v.to_numpy().tobytes()[:64] not in pickle.dumps(results)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_sheds_its_rows_alone(duplicate):
    results = fit(sample())
    duplicate(results).remove_data()
    assert len(results.resid) == 240
    assert duplicate(results.model).fit("cluster", {"groups": "g"}).n_groups == 12

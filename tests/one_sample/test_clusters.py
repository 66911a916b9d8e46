"""A singular or indefinite robust variance gives no statistic. Groupings may be index levels."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import manyiv_sm as miv

from samples import assert_right_or_told, assert_same, fit, sample


def by_judge(controls):
    """Each judge's first-stage residuals sum to zero, so clusters of judges say nothing of them."""
    data = sample(600).assign(judge=np.arange(600) % 20)
    return miv.tsls(f"y ~ [x ~ C(judge)] + {controls}", data).fit("cluster", {"groups": "judge"})


@pytest.mark.parametrize("controls", ["1", "w"])
def test_judge_dummies_clustered_by_judge_have_no_robust_F(controls):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = by_judge(controls).first_stage.table
    assert table[["F", "effective_F", "conditional_F"]].isna().all(axis=None), table
    assert any("cluster" in str(each.message) for each in caught)


def test_judge_dummies_clustered_by_judge_have_no_rank_test():
    results = by_judge("1")
    with pytest.raises(ValueError, match="cluster"):
        results.rank_test()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "test",
    [lambda r: r.f_test("x = 2, w = 1"), lambda r: r.endogeneity_test()],
    ids=["Wald", "endogeneity"],
)
def test_two_way_clusters_give_no_negative_statistic(test):
    for seed in range(20):
        data = sample(120, seed).assign(g=np.arange(120) % 6, h=np.arange(120) // 24)
        results = fit(data, groups=["g", "h"])
        try:
            assert test(results).statistic >= 0
        except ValueError as error:
            assert "cluster" in str(error)


@pytest.mark.parametrize("role", ["groups", "absorb"])
def test_an_index_level_serves_as_a_column(role):
    assert_same(fit(sample().set_index(["g", "h"]), **{role: "g"}), fit(sample(), **{role: "g"}))


@pytest.mark.parametrize("role", ["groups", "absorb"])
def test_one_identifier_as_a_number_and_as_text(role):
    data = sample()
    data["firm"] = [str(g) if row < 120 else g for row, g in enumerate(data.g)]
    assert_right_or_told(
        lambda: fit(data, **{role: "firm"}), fit(data, **{role: "g"}), "firm", "text"
    )


@pytest.mark.parametrize("instruments", ["C(judge, Sum)", "z1 + I(judge == 3)", "z1 + C(room)"])
def test_any_instruments_within_clusters(instruments):
    data = sample(600).assign(judge=np.arange(600) % 40, room=np.arange(600) % 80)
    results = miv.tsls(f"y ~ [x ~ {instruments}] + w", data).fit("cluster", {"groups": "judge"})
    results.remove_data()
    with pytest.warns(miv.IVWarning, match="within one cluster"):
        assert results.first_stage.table[["F", "effective_F"]].isna().all(axis=None)
    assert "nan" not in str(results.summary())


def test_instruments_that_cut_across_clusters_keep_their_F():
    data = sample(600).assign(judge=np.arange(600) % 20, day=np.arange(600) // 4)
    data["by_day"] = data.z1.groupby(data.day).transform("mean")
    results = miv.tsls("y ~ [x ~ C(judge) + by_day]", data).fit("cluster", {"groups": "day"})
    assert results.first_stage.table.notna().all(axis=None)


def test_an_index_level_in_a_formula_in_arrays_and_in_dask():
    data, want = sample().set_index("g"), fit(sample(), "C(g)", groups="g")
    results = fit(data, "C(g)", groups="g")
    assert_same(results, want)
    assert_allclose(results.predict(data), want.fittedvalues)
    assert_allclose(
        pickle.loads(pickle.dumps(results)).get_robustcov_results("cluster", groups="g").bse,
        want.bse,
    )
    parts = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
    assert_same(fit(parts, "C(g)", groups="g"), want)

"""The cluster jackknife against a dense calculation, under changes that must not matter, and in
simulations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import manyiv_sm as miv
from manyiv_sm.linalg import cluster_pairs, sparse_tools

import cluster_designs
from dense import array
from dense_clusters import Jackknife
from references import data_of, having, intervals

pytestmark = pytest.mark.filterwarnings("ignore:Dropped as collinear", "ignore:The set is empty")
ONE = "y ~ [x ~ C(judge) + z] + age + C(court)"


def awkward(seed, n_shifts=45):
    """Clusters of one to nine rows. Judge 8 sits once, 9 hears one case, and pairs cut across."""
    rng = np.random.default_rng(seed)
    shift = np.repeat(np.arange(n_shifts), np.r_[3, 1, rng.choice([1, 1, 2, 4, 9], n_shifts - 2)])
    n = len(shift)
    judge = np.r_[8, 9, rng.integers(0, 8, n_shifts - 2)][shift]
    data = pd.DataFrame({"shift": shift, "judge": judge, "court": rng.integers(0, 4, n)})
    data["week"], data["pair"] = shift // 3, np.minimum(rng.permutation(n) // 2, 12)
    data["age"], data["z"], data["v"] = rng.normal(size=(3, n)) + np.array([[40], [0], [0]])
    data["weight"], u = (
        rng.uniform(0.3, 3, n),
        rng.normal(size=n_shifts)[shift] + rng.normal(size=n),
    )
    data["x"] = 2 * np.cos(judge) + data.z + u / 2 + rng.normal(size=n)
    data["x2"] = 2 * np.sin(2 * judge) - data.z + rng.normal(size=n)
    return data.assign(y=0.5 * data.x + data.age / 10 + u).sample(frac=1, random_state=seed)


def outcome(test):
    return test.statistic, test.pvalue


def numbers(results):
    """Everything about the endogenous regressor that must not depend on the controls' origin."""
    tests = [results.jackknife_score_test, results.jackknife_ar_test, results.jackknife_clr_test]
    return [
        results.params["x"],
        results.bse["x"],
        results.overid_test().statistic,
        *results.first_stage.table.loc["x"],
        *(test(0.3).pvalue for test in tests),
        *np.ravel(results.conf_set("jackknife-score").intervals),
    ]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("groups", ["shift", None])
@pytest.mark.parametrize(
    ("right", "absorb"),
    [
        ("[x ~ C(judge) + z] + age + C(court)", None),
        ("[x ~ C(judge)]", None),
        ("0 + [x ~ z + v]", None),
        ("[x ~ z] + age", "week"),
        ("[x ~ C(judge) + z] + age", "pair"),
        ("[x ~ C(judge):z + v] + age", "shift + court"),
        ("[x ~ C(judge):z] + C(shift)", None),
        ("[x + x2 ~ C(judge) + z] + age", "court"),
    ],
)
def test_against_dense(right, absorb, groups, weights, seed):
    data = awkward(seed)
    options = {"groups": groups, "weights": weights, "absorb": absorb}
    jive = miv.jive(f"y ~ {right}", data, **options).fit()
    fuller = miv.JackknifeFuller.from_formula(f"y ~ {right}", data, **options).fit(constant=4)
    dummies = "".join(f" + C({name})" for name in (absorb or "").replace("+", " ").split())
    blocks = miv.tsls(f"y ~ {right}{dummies}", data).blocks
    dense = Jackknife(
        array(blocks.Z1),
        array(blocks.Z2),
        groups and data[groups].to_numpy(),
        weights and data[weights].to_numpy(),
    )
    moments, g = dense.moments(blocks.Y), blocks.Y.shape[1] - 1
    assert (jive.nobs, jive.n_instruments, jive.n_groups) == (dense.nobs, moments.k, moments.G)
    for results, constant in ((jive, None), (fuller, 4)):
        params, covariance = dense.with_controls(blocks.Y, constant)
        names = [name for name in results.params.index if name in ("age", "x", "x2")]
        at = [(blocks.Z1_names + blocks.Y_names[1:]).index(name) for name in names]
        assert_allclose(results.params[names], params[at], rtol=1e-7)
        assert_allclose(
            results.cov_params().loc[names, names], covariance[np.ix_(at, at)], rtol=1e-6
        )
    assert jive.pvalues["x"] == pytest.approx(moments.t_pvalue(jive.tvalues["x"]))
    null = [0.3, 0.1][:g]
    assert_allclose(outcome(jive.jackknife_score_test(null)), moments.score(null), rtol=1e-6)
    assert_allclose(outcome(jive.jackknife_ar_test(null)), moments.ar(null), rtol=1e-6)
    table, residuals = jive.first_stage.table, dense.to_V @ (dense.root * blocks.Y)[dense.kept, 1:]
    assert_allclose(table["jackknife_F"], moments.strength(), rtol=1e-6)
    explained = table["partial_r2"] * moments.B.diagonal()[1:]
    assert_allclose(
        explained / table["effective_F"], np.diag(residuals.T @ dense.P2_blocks @ residuals)
    )
    if moments.k > g:
        assert_allclose(outcome(jive.overid_test()), moments.overid(), rtol=1e-6)
    if g == 1:
        assert_allclose(outcome(jive.jackknife_clr_test(0.3)), moments.clr(0.3), rtol=1e-6)
    else:
        subset = {"x": 0.3}
        assert_allclose(
            outcome(jive.jackknife_score_test(subset)), moments.score([0.3, None]), rtol=1e-6
        )
        assert_allclose(outcome(jive.jackknife_ar_test(subset)), moments.ar([0.3, None]), rtol=1e-3)


@pytest.mark.parametrize("method", ["score", "ar", "clr"])
@pytest.mark.parametrize(
    "right",
    [
        "[x ~ C(judge) + z]",
        "[x ~ v + C(court)]",
        "[x ~ v]",
        "[exact ~ z + v]",
        "[x + x2 ~ C(judge) + z]",
    ],
)
def test_a_value_is_in_a_set_exactly_when_its_test_accepts_it(right, method):
    data = awkward(3, 80).assign(
        exact=lambda d: 1e4 * d.z + d.x, y=lambda d: d.y + 3e3 * d.z * ("exact" in right)
    )
    results, name = miv.jive(f"y ~ {right} + age", data, groups="shift").fit(), right[1:].split()[0]
    if "x2" in right and method == "clr":
        with pytest.raises(miv.IVError, match="jackknife_score_test"):
            results.conf_set("jackknife-clr", param="x")
        return
    found, test = (
        results.conf_set(f"jackknife-{method}", 0.1, name),
        getattr(results, f"jackknife_{method}_test"),
    )
    ends = [end for end in np.ravel(found.intervals) if np.isfinite(end)]
    assert_allclose([test({name: end}).pvalue for end in ends], 0.1, atol=1e-5)
    for value in results.params[name] + results.bse[name] * np.tan(np.linspace(-1.56, 1.56, 61)):
        assert (value in found) == (test({name: value}).pvalue >= 0.1)
    assert method != "score" or results.params[name] in found


@pytest.mark.parametrize("cls", [miv.JIVE, miv.JackknifeFuller])
@pytest.mark.parametrize("groups", ["shift", None])
def test_what_must_not_matter(cls, groups):
    data = awkward(4)

    def fitted(data, formula=ONE, **options):
        return numbers(
            cls.from_formula(formula, data, groups=groups, **{"weights": "weight"} | options).fit()
        )

    want = fitted(data)
    for got in (
        fitted(data.assign(y=data.y + 1e4 - 7 * data.age, x=data.x + 50 + 9 * (data.court == 2))),
        fitted(data.assign(z=1e6 * data.z + 3e7, age=data.age + 2000, weight=data.weight / 1e5)),
        fitted(data.assign(x=data.x * 1e-6, y=data.y * 1e-6)),
        fitted(data.sort_index().assign(shift=lambda d: "s" + d["shift"].astype(str))),
        fitted(data, ONE.replace("+ z]", "+ z + I(2 * z - age)]")),
        fitted(data, ONE.replace(" + C(court)", ""), absorb="court"),
        fitted(data, engine="formulaic"),
    ):
        assert_allclose(got, want, rtol=1e-6)
    blocks = miv.tsls(ONE, data).blocks
    W = pd.DataFrame(array(blocks.Z1), data.index)
    Z = np.hstack([W, array(blocks.Z2)])
    model = cls(data.y, W.assign(x=data.x), Z, groups=groups and data[groups], weights=data.weight)
    assert_allclose(numbers(model.fit()), want, rtol=1e-6)


@pytest.mark.parametrize("shunned", ["_strip_work", "_trace_work"])
def test_strips_and_traces_give_the_same_sums(monkeypatch, shunned):
    want = numbers(miv.jive(ONE, awkward(5), groups="shift").fit())
    monkeypatch.setattr(cluster_pairs, shunned, lambda *_: np.inf)
    monkeypatch.setattr(sparse_tools, "BUFFER", 3000)
    assert_allclose(numbers(miv.jive(ONE, awkward(5), groups="shift").fit()), want, rtol=1e-9)


@pytest.mark.parametrize("groups", ["shift", None])
def test_a_large_set_of_effects_is_solved_in_its_sparse_form(groups):
    data = awkward(6, 250).assign(cell=lambda d: d["shift"] // 2)
    results = miv.jive("y ~ [x ~ C(judge) + z]", data, groups=groups, absorb="cell").fit()
    blocks = miv.tsls("y ~ [x ~ C(judge) + z] + C(cell)", data).blocks
    dense = Jackknife(array(blocks.Z1), array(blocks.Z2), groups and data[groups].to_numpy())
    beta, variance = dense.moments(blocks.Y).jive()
    assert_allclose(
        [results.params["x"], results.bse["x"] ** 2], [beta[0], variance[0, 0]], rtol=1e-7
    )


def test_nested_effects_do_not_count_towards_the_limit():
    rng, worker = np.random.default_rng(0), np.arange(60_000) // 3
    data = pd.DataFrame({"worker": worker, "judge": rng.integers(0, 30, 60_000)})
    u = rng.normal(size=60_000)
    data["x"] = np.cos(data.judge) + u + rng.normal(size=60_000)
    data["y"] = data.x + u + np.cos(worker)
    results = miv.jive("y ~ [x ~ C(judge)]", data, absorb="worker", groups="worker").fit()
    assert abs(results.params["x"] - 1) < 3 * results.bse["x"] < 0.03
    with pytest.raises(miv.IVError, match="the limit is 15,000"):
        miv.jive("y ~ [x ~ C(judge)]", data, absorb="worker")


@having("clusters", "_by_")
def test_real_data(case):
    results, want = (
        miv.jive(case["formula"], data_of(case), groups=case["groups"]).fit(),
        case["values"],
    )
    for name in ("nobs", "n_instruments", "n_groups"):
        assert getattr(results, name) == want[name]
    for name, values in want["jive"].items():
        assert_allclose(getattr(results, name).iloc[-1], values, rtol=1e-6)
    assert_allclose(outcome(results.overid_test()), want["overid"], rtol=1e-6)
    for name, pieces in want["sets"].items():
        assert_allclose(
            outcome(getattr(results, f"jackknife_{name}_test")()), want[name], rtol=1e-6
        )
        assert_allclose(
            results.conf_set(f"jackknife-{name}").intervals, intervals(pieces), rtol=1e-6
        )


def test_levels_and_power_with_judges():
    """The quick form of benchmarks/cluster_levels.py. The bounds are three Monte Carlo errors."""
    rates = cluster_designs.rejections(cluster_designs.judges(), 200)
    assert rates.iloc[:7].between(0.004, 0.096).all() and (rates.iloc[7:].abs() < 0.06).all(), rates
    power = cluster_designs.rejections(cluster_designs.judges(), 50, value=-0.5)
    assert power["clr"] > 0.55 and power["score"] > 0.4, power


def test_levels_of_the_judge_tools():
    rates = cluster_designs.judge_tool_levels(100)
    assert rates.pop("balance, planted") > 0.9 and (rates < 0.115).all(), rates


@pytest.mark.parametrize("seed", range(8))
def test_a_singular_system_is_solved_under_very_uneven_weights(seed):
    data, rng = awkward(seed), np.random.default_rng(seed)
    data["pair"] = rng.permutation(len(data)) // 2
    weights = np.exp(2 * rng.normal(size=len(data)))
    results = miv.jive(
        "y ~ [x ~ z + v] + age", data, groups="shift", absorb="pair", weights=weights
    ).fit()
    blocks = miv.tsls("y ~ [x ~ z + v] + age + C(pair)", data).blocks
    dense = Jackknife(array(blocks.Z1), array(blocks.Z2), data["shift"].to_numpy(), weights)
    beta, variance = dense.moments(blocks.Y).jive()
    assert_allclose(
        [results.params["x"], results.bse["x"] ** 2], [beta[0], variance[0, 0]], rtol=1e-6
    )

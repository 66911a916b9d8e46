"""The notes: their figures, their rates, and the calls that they end in."""

import io
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import manyiv_sm as miv
from manyiv_sm.one_sample.procedures import influence, remedies
from manyiv_sm.simulation import Design

from advice_designs import SCENARIOS, calls_in, run_calls

pytestmark = pytest.mark.filterwarnings("ignore::manyiv_sm.IVWarning")


def drawn(name, seed=0, **changes):
    design = replace(SCENARIOS[name], **changes)
    sample = design.sample(np.random.default_rng(seed))
    return design.fit(sample), sample


def framed(name, **changes):
    """A design's sample as a formula and a frame."""
    sample = drawn(name, **changes)[1]
    z = pd.DataFrame(sample["instrument"][:, 3:]).add_prefix("z")
    w1, w2, x = sample["exog"][:, 1:].T
    data = z.assign(y=sample["endog"], x=x, w1=w1, w2=w2, t=sample["time"])
    data = data.assign(state=sample["groups"], pop=sample["weights"], h=np.arange(len(z)) % 7)
    return f"y ~ [x ~ {' + '.join(z.columns)}] + w1 + w2", data


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_design_gets_its_key_and_calls_that_run(name):
    """The quick version of benchmarks/advice.py. With 8 samples it tells 10% from 70%."""
    design, counts = SCENARIOS[name], {"key": 0, "any": 0}
    for seed in range(8):
        results, sample = drawn(name, seed)
        notes = results.notes
        counts = {"key": counts["key"] + (design.key in notes), "any": counts["any"] + bool(notes)}
        if seed < 2:
            run_calls(results, **sample)
            printed = results.summary().report.notes
            assert printed[1:] == list(notes.values())
            assert all(f"`{call}`" in str(results.summary()) for call in calls_in(results))
            assert all(note.endswith("`") for note in notes.values() if "`" in note)
    assert counts["any"] <= 2 if design.clean else counts["key"] >= 4 or not design.key


@pytest.mark.parametrize("name", ["weighted", "invalid instrument", "weak, just identified"])
def test_few_samples_are_silently_wrong(name):
    rates = SCENARIOS[name].rates(200)
    assert rates["silent"] <= 7.5 < rates["rejects"] and rates[SCENARIOS[name].key] >= 70


def test_few_clean_samples_have_a_note():
    assert SCENARIOS["gaussian, many"].rates(200)["noted"] <= 10


def dense_parts(results, sample):
    """Weighted u, x̂ and P₂u, and the first-stage residuals."""
    root = np.sqrt(1 if sample["weights"] is None else sample["weights"][:, None])
    X, Z = sample["exog"] * root, sample["instrument"] * root
    both = np.c_[sample["endog"][:, None] * root - X[:, -1:] * results.params[-1], X[:, -1]]
    on_controls, on_all = (A @ np.linalg.lstsq(A, both, rcond=None)[0] for A in (X[:, :-1], Z))
    explained = on_all - on_controls
    return (both - on_controls)[:, 0], explained[:, 1], explained[:, 0], both - on_all


def test_the_factor_of_robust_errors_by_a_dense_calculation():
    results, sample = drawn("heteroskedastic", weights=0.5)
    u, fitted, own, residuals = dense_parts(results, sample)
    moments = residuals.T @ residuals
    a = (fitted - own * moments[0, 1] / moments[0, 0]) ** 2
    R = np.sqrt(len(u) * (a @ u**2) / a.sum() / (u @ u))
    assert (
        f"under these weights. Robust errors are about {R:.2f}" in results.notes["heteroskedastic"]
    )
    assert_allclose(influence.variance_drift(results._fit)[0], R**2)


def test_effective_clusters_by_a_dense_calculation():
    results, sample = drawn("few clusters")
    a = dense_parts(results, sample)[1] ** 2
    effective = 1 / np.sum(np.bincount(sample["groups"], a / a.sum()) ** 2)
    assert_allclose(influence.effective_pieces(results._fit), (12, effective))
    assert results.notes["few-clusters"].startswith(f"12 clusters count as {effective:.0f},")


def test_the_autocorrelation_by_a_dense_calculation():
    results, sample = drawn("serial")
    scores = np.prod(dense_parts(results, sample)[:2], axis=0)
    r, lags = scores[1:] @ scores[:-1] / (scores @ scores), np.arange(1, 5)
    shortfall = (1 + r) / (1 - r) / (1 + 2 * (1 - lags / 5) @ r**lags)
    assert_allclose(influence.autocorrelation(results._fit), (r, shortfall))
    assert calls_in(results)[0] == 'results.get_robustcov_results("HAC", maxlags=8)'

    formula, data = framed("serial")
    shuffled = miv.tsls(formula, data.sample(frac=1, random_state=0))
    timed = shuffled.fit("HAC", {"maxlags": 4, "time": "t"})
    assert_allclose(influence.autocorrelation(timed._fit), (r, shortfall))
    assert timed.notes["serial"].count('time=data["t"]') == 1


def test_the_origin_of_ujive():
    formula, data = framed("judges, UJIVE")
    centred = data.assign(y=data.y - data.y.mean(), x=data.x - data.x.mean())
    plain, moved = (miv.ujive(formula, d).fit() for d in (centred, data.assign(y=data.y + 1000)))
    assert "origin" not in plain.notes
    for results in (plain, moved):
        assert f"{results.params['x']:.4g} (error {results.bse['x']:.3g})" in moved.notes["origin"]


def test_rows_lost_to_leverage():
    formula, data = framed("gaussian, few")
    for alone, noted in ((20, False), (21, True)):
        judge = np.where(data.index < alone, 100 + data.index, data.h)
        notes = miv.ujive(formula.replace("z0", "C(j)"), data.assign(j=judge)).fit().notes
        assert ("lost-rows" in notes) == noted
    assert re.match("21 of 200 rows.*other 179", notes["lost-rows"])


def test_silencing():
    uneven = drawn("invalid instrument", by_signal=1, invalid=12)[0]
    assert uneven.overid_test().pvalue < 0.05 and list(uneven.notes) == ["heteroskedastic"]
    for k, keys in ((9, ["weak"]), (10, ["weak", "many-instruments"])):
        assert list(drawn("gaussian, few", instruments=k, concentration=5)[0].notes) == keys


def test_no_set_is_advised_where_it_fails():
    one = drawn("weak, just identified")[0]
    assert calls_in(one) == ["results.conf_set()", 'results.conf_set("tf")']
    uneven = drawn("heteroskedastic", instruments=3, concentration=5, by_signal=1)[0]
    assert uneven.notes["weak"].endswith('`results.get_robustcov_results("HC1").conf_set()`')
    many = drawn("judges, TSLS", concentration=10)[0]
    assert many.notes["weak"].endswith('.fit().conf_set("jackknife-score")`')


@pytest.mark.parametrize("name", ["weighted", "clustered, many", "serial", "judges, UJIVE"])
def test_notes_ignore_units_and_outlive_the_rows(name):
    results, sample = drawn(name)
    scaled = sample | {"endog": sample["endog"] * 1e4, "instrument": sample["instrument"] * 1e-3}
    notes = results.notes
    assert SCENARIOS[name].fit(scaled).notes == notes
    for remove_data in (False, True):
        file = io.BytesIO()
        SCENARIOS[name].fit(sample).save(file, remove_data)
        assert miv.load(io.BytesIO(file.getvalue())).notes == notes


def test_fit_computes_no_note():
    assert not drawn("clustered, many")[0]._fit.kept


@pytest.mark.parametrize("cov_type", ["many", "HC1"])
def test_frequency_weights_get_the_notes_of_the_repeated_rows(cov_type):
    formula, data = framed("weighted", weights=2.5)
    data["f"] = 1 + data.h % 3
    short = miv.liml(formula, data, weights="pop", freq_weights="f").fit(cov_type)
    long = miv.liml(formula, data.loc[data.index.repeat(data.f)], weights="pop").fit(cov_type)
    assert short.notes and list(short.notes) == list(long.notes)
    assert all(
        a[:60] == b[:60] for a, b in zip(short.notes.values(), long.notes.values(), strict=True)
    )
    run_calls(short, data=data)


def test_a_refit_keeps_the_sample():
    formula, data = framed("clustered, many", weights=0.3)
    data = data.rename(columns={"state": 'the "`state`"'})
    subset, groups = data.h > 0, 'the "`state`"'
    options = {"subset": subset, "weights": "pop", "absorb": "h"}
    results = miv.liml(formula, data, **options).fit("cluster", {"groups": groups})
    expected = miv.jive(formula, data, groups=groups, **options).fit()
    file = io.BytesIO()
    results.save(file)
    for each in (results, miv.load(io.BytesIO(file.getvalue()))):
        values = run_calls(each, data=data, subset=subset)
        (jive,) = (value for call, value in values.items() if call.startswith("miv.jive"))
        assert jive.params.equals(expected.params) and jive.bse.equals(expected.bse)


def test_clusters_in_the_index_and_arrays_with_gaps():
    formula, data = framed("few clusters")
    indexed = data.set_index("state")
    results = miv.tsls(formula, indexed).fit("cluster", {"groups": "state"})
    assert len(run_calls(results, data=indexed)) == 2
    sample = drawn("judges, TSLS")[1]
    sample["endog"][3] = np.nan
    results = miv.TSLS(*(sample[k] for k in ("endog", "exog", "instrument")), missing="drop").fit()
    assert all('missing="drop"' in call for call in run_calls(results, **sample) if "miv" in call)


@pytest.mark.parametrize(
    ("instruments", "covariance"),
    [
        (None, ("HAC", {"maxlags": 1})),
        (None, ("cluster", {"groups": ["state", "t"]})),
        ("C(state)", ("cluster", {"groups": "state"})),
    ],
)
@pytest.mark.parametrize("small", [0, 3000])
def test_where_jive_cannot_serve(instruments, covariance, small, monkeypatch):
    monkeypatch.setattr(remedies, "_SMALL_ROWS", small)
    formula, data = framed("clustered, many")
    formula = f"y ~ [x ~ {instruments}] + w1" if instruments else formula
    results = miv.tsls(formula, data).fit(*covariance)
    assert results.notes["many-instruments"].endswith("Use fewer instruments.")
    run_calls(results, data=data)


def test_a_large_sample_is_not_tried(monkeypatch):
    monkeypatch.setattr(remedies, "prepare", None)
    for name, changes in (("judges, TSLS", {}), ("clustered, many", {"clusters": 800})):
        results, sample = drawn(name, rows=4000, **changes)
        assert any(call.startswith("miv.JIVE") for call in run_calls(results, **sample))


def test_fewer_than_two_clusters_for_each_instrument():
    lines = [dict(drawn("clustered, weak", clusters=G)[0].summary().report.lines) for G in (19, 20)]
    assert "effective F" not in lines[0]["Nonrobust first-stage F, x3"]
    assert "effective F" in lines[1]["First-stage F, x3"]


def awkward(seed):
    """A small sample with whatever makes methods refuse, and some model of it."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    n = pick(25, 60, 150)
    data = pd.DataFrame(rng.normal(size=(n, 16))).add_prefix("z").assign(one=np.arange(n) == 3)
    data = data.assign(
        g=rng.integers(pick(2, 5, 12), size=n), h=rng.integers(pick(3, n // 3), size=n)
    )
    data["j"] = pick((rng.random(n) ** 3 * 15).astype(int), data.g, data.g // 2)
    u = data.z13 * pick(1, np.exp(data.z0))
    data["x"] = pick(0, 1) * (data.z0 + np.sin(7 * data.j)) + data.z14 + u
    data = data.assign(x2=data.z1 + data.z15, y=data.x + u + pick(0, 30), f=1 + data.h % 2)
    instruments = pick("z0", "z0 + z1 + one", "C(j) + z1", " + ".join(data.columns[:12]))
    formula = f"y ~ [{pick('x', 'x + x2')} ~ {instruments}] + {pick('z12', 'C(h)', 'one')}"
    options = pick({}, {"absorb": "g"}, {"weights": "f"}, {"freq_weights": "f"})
    clusters = [(kind, {"groups": g}) for kind, g in [("cluster", "g"), ("cluster", ["g", "h"])]]
    covariance = pick((), (), ("HC1",), ("HAC", {"maxlags": 3, "kernel": "uniform"}), *clusters)
    model = pick(miv.TSLS, miv.LIML, miv.LIML, miv.GMM, miv.EfficientLIML, miv.UJIVE, miv.JIVE)
    covariance = covariance if model in (miv.TSLS, miv.LIML, miv.GMM) else ()
    return model.from_formula(formula, data, **options).fit(*covariance), data


def test_every_call_runs_and_no_summary_prints_nan_on_awkward_samples():
    kinds = set()
    for seed in range(110):
        try:
            results, data = awkward(seed)
        except miv.IVError:
            continue
        with warnings.catch_warnings():
            # The root of a negative variance.
            warnings.simplefilter("ignore", RuntimeWarning)
            kinds |= {re.sub(r"\(.*?\)", "", call) for call in run_calls(results, data=data)}
            assert "nan" not in str(results.summary()).lower(), seed
        for label, text in results.summary().report.lines:
            assert ("unbounded" in text) == ("inf)" in text or "(-inf" in text), label
            assert text != "empty" or "empty-set" in results.notes
    assert len(kinds) >= 7


@pytest.mark.parametrize("name", ["gaussian, few", "few clusters", "judges, UJIVE", "JIVE, weak"])
def test_the_default_set_is_the_summarys(name):
    results = drawn(name)[0]
    label, text = results.summary().report.lines[-1]
    assert " set, " in label and f": {text.split(', unbounded')[0]}\n" in repr(results.conf_set())


def test_a_design_from_heteroskedastic_results_warns():
    with pytest.warns(miv.IVWarning, match="heteroskedastic"):
        Design.from_results(drawn("weighted")[0])


def test_errors_in_variables_name_no_other_model():
    rng = np.random.default_rng(0)
    true = np.repeat(rng.normal(size=60), 4)
    data = pd.DataFrame({"g": np.arange(240) // 4, "x": true + rng.normal(size=240) / 2})
    data["y"] = true + true**2 * rng.normal(size=240)
    results = miv.FunctionalRelationship.from_formula("y ~ x", data, groups="g").fit()
    assert "heteroskedastic" in results.notes and not calls_in(results)


def test_two_samples_have_notes_too():
    rng = np.random.default_rng(0)
    effects, ones = rng.normal(size=60) * 0.7, np.ones(60)
    given = effects + rng.normal(size=60), ones, effects + 5 * rng.normal(size=60), ones
    results = miv.TwoSampleTSLS.from_summary(*given).fit()
    assert list(results.notes) == ["weak", "many-instruments"]
    assert results.summary().report.notes[1:] == list(results.notes.values())
    assert len(run_calls(results)) == 2
    strong = miv.TwoSampleLVR.from_summary(20 * effects, *given[1:]).fit()
    assert list(strong.notes) == ["overidentification"]
    assert run_calls(strong)["results.model.fit(overdispersion=True)"].notes == {}
    for each in (results, miv.TwoSampleLVR.from_summary(*given).fit(overdispersion=True)):
        text = re.split(", unbounded|: no", each.summary().report.lines[-1][1])[0]
        assert f": {text}\n" in repr(each.conf_set())
    formula, data = framed("gaussian, few", concentration=2000)
    assert miv.TwoSampleLVR.from_formula(formula, data[::2], data[1::2]).fit().notes == {}

"""A formula means what it says, under either engine."""

import pickle
import signal
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import manyiv_sm as miv

from samples import BASE, assert_right_or_told, assert_same, fit, sample


def test_formulaic_scales_each_column_of_a_matrix():
    data = sample().assign(v=lambda d: 10 + 5 * d.v)
    got = fit(data, "scale(np.column_stack([v, h]))", engine="formulaic")
    assert_allclose(got.params, fit(data, "scale(v) + scale(h)", engine="formulaic").params)


def test_knots_none_is_the_default():
    assert_same(fit(sample(), "bs(v, df=5, knots=None)"), fit(sample(), "bs(v, df=5)"))


@pytest.mark.skipif(not hasattr(signal, "SIGALRM"), reason="needs an alarm signal")
def test_a_power_beyond_the_number_of_terms_does_not_hang_formulaic():
    want = fit(sample(), "(v + g + h)**3", engine="formulaic")
    previous = signal.signal(signal.SIGALRM, lambda *_: pytest.fail("still expanding the formula"))
    signal.alarm(5)
    try:
        assert_same(fit(sample(), "(v + g + h)**15", engine="formulaic"), want)
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, previous)


def test_empty_cells_do_not_count_towards_the_column_limit():
    data = sample(3000).assign(judge=np.arange(3000) % 400, court=np.arange(3000) % 200)
    got = miv.liml("y ~ [x ~ z1 + C(court):C(judge)] + w", data).fit()
    assert_same(got, miv.liml("y ~ [x ~ z1 + C(judge)] + w", data).fit())


def test_empty_cells_do_not_count_towards_the_limit_on_absorbed_levels():
    data = sample(18_000).assign(plant=np.arange(18_000) % 8000, firm=np.arange(18_000) % 4000)
    assert_same(fit(data, absorb="firm:plant"), fit(data, absorb="plant"))


def test_plus_minus_one_removes_the_intercept():
    assert_right_or_told(
        lambda: fit(sample(), "-1"), miv.tsls(f"{BASE} - 1", sample()).fit(), "intercept"
    )


def test_a_column_name_with_a_hyphen_is_not_silently_a_difference_of_terms():
    data = sample().assign(**{"v-h": lambda d: d.v**2})
    assert_right_or_told(lambda: fit(data, "v-h"), fit(data, "Q('v-h')"), "v-h", "Q(")


@pytest.mark.parametrize("estimator", [miv.UJIVE, miv.LIML])
def test_an_identifier_used_as_a_number_is_pointed_out(estimator):
    data = sample(900).assign(room=100 + np.arange(900) % 30)
    data["x"] += 2 * np.random.default_rng(1).standard_normal(130)[data.room]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        summary = estimator.from_formula("y ~ [x ~ room] + w", data).fit().summary()
    assert "C(room)" in " ".join([str(summary), *(str(each.message) for each in caught)])


def test_a_count_is_an_ordinary_instrument():
    data = sample(900).assign(x=lambda d: d.x + d.g / 3)
    assert "C(g)" not in str(miv.liml("y ~ [x ~ g] + w", data).fit().summary())


def test_a_power_gives_formulaics_own_terms():
    formulaic = pytest.importorskip("formulaic")
    text = "(v + g + h)**2 + (w + v:g)^3"
    names = fit(sample(), text, engine="formulaic").model.blocks.Z1_names
    assert names == list(formulaic.model_matrix(f"w + {text}", sample()).columns)


def test_occupied_cells_alone_predict_as_all_cells_do():
    data = sample(3000).assign(judge=np.arange(3000) % 400, court=np.arange(3000) % 200)
    want = fit(data, absorb="judge").predict(data)
    with pytest.warns(miv.IVWarning, match="collinear"):
        crossed = fit(data, "C(court):C(judge)")
    for results in (crossed, fit(data, absorb="court:judge")):
        assert_allclose(pickle.loads(pickle.dumps(results)).predict(data), want, atol=1e-8)
        with pytest.raises(miv.IVError, match="combination that the fitted rows lacked"):
            results.predict(data.assign(court=3))


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_the_identifier_note_is_rare_by_chance_and_outlives_the_rows(engine):
    for seed in range(20):
        data = sample(300, seed).assign(room=np.arange(300) % 30)
        assert "C(room)" not in str(
            miv.liml("y ~ [x ~ room + z2]", data, engine=engine).fit().summary()
        )
    data["x"] += 3 * np.cos(2.0 * data.room)
    results = miv.liml("y ~ [x ~ room + z2]", data, engine=engine, weights=1 + data.h).fit()
    results.remove_data()
    assert "write C(room)" in " ".join(results.summary().report.notes)

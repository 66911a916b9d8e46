"""Whatever release 5c618c4 pickled opens."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import manyiv_sm as miv

from saved import examples, exchange


@pytest.fixture(scope="module")
def release():
    return exchange.read(Path(exchange.__file__).with_name("release-5c618c4.pickle.gz"))


@pytest.fixture(scope="module")
def fresh():
    return exchange.fits()


def test_results_print_as_they_did_and_can_be_saved_again(release, fresh):
    for name, pair in release[0].items():
        for results in pair:
            again = pickle.loads(pickle.dumps(results))
            assert str(results.summary()) == str(again.summary()), name
        pair = [examples.refitted(results) for results in pair]
        assert examples.printed(pair[0]) == examples.printed(fresh[name]), name
        # Without the rows, the robust rank test stays in the Wald form that was saved.
        lines = [dict(each.summary().report.lines) for each in (pair[1], fresh[name])]
        if lines[1].pop("Rank test (Kleibergen-Paap), LM", None):
            saved = lines[0].pop("Rank test (Kleibergen-Paap)")
            assert saved.startswith(f"{fresh[name].rank_test('wald').statistic:.4g}")
        assert lines[0] == lines[1], name


def test_a_refusal_that_was_saved_as_a_sentence(release):
    with pytest.warns(miv.IVWarning, match="there are 2 clusters and 2 instruments"):
        assert release[0]["few clusters"][1].first_stage.table["F"].isna().all()


def test_classes_and_shortcuts(release):
    others = release[1]
    assert all(getattr(miv, cls.__name__) is cls for cls in others["classes"])
    assert others["shortcut"] == miv.liml


def test_values(release, fresh):
    others, cluster = release[1], fresh["cluster"]
    for found in (others, pickle.loads(pickle.dumps(others))):
        assert_allclose(found["model"].fit(constant=4).params, cluster.params)
        assert_allclose(found["blocks"].Y, cluster.model.blocks.Y)
        assert str(found["first stage"]) == str(cluster.first_stage)
        assert str(found["two-sample first stage"]) == str(fresh["two samples"].first_stage)
        assert_allclose(found["normalized"].bse, cluster.normalized(np.eye(2)).bse)
        assert str(found["test"]) == str(cluster.ar_test())
        assert str(found["set"]) == str(cluster.conf_set("ar"))

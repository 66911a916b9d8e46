"""Saving, loading, and shedding the rows."""

import copy
import gzip
import io
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import manyiv_sm as miv
from manyiv_sm.saving import state as saving

import designs
from saved import additions, examples

SAVED = Path(examples.__file__).parent


@pytest.fixture(scope="module")
def fits():
    return examples.fits()


def assert_whole(loaded, fresh, printed=lambda results, **how: str(results.summary(**how))):
    assert type(loaded) is type(fresh) and type(loaded.model) is type(fresh.model)
    assert type(loaded.params) is type(fresh.params)
    assert_allclose(loaded.params, fresh.params, rtol=1e-8)
    assert printed(loaded, full=True) == printed(fresh, full=True)
    if hasattr(fresh.model, "formula"):
        assert_allclose(
            loaded.predict(examples.frame()), fresh.predict(examples.frame()), rtol=1e-8
        )


def assert_has_rows(loaded, fresh):
    if hasattr(fresh, "resid"):
        assert_allclose(loaded.resid, fresh.resid, atol=1e-9)
        assert isinstance(fresh.resid, np.ndarray) or list(loaded.resid.index) == list(
            fresh.resid.index
        )
    if hasattr(fresh, "k_test"):
        assert loaded.k_test(1).pvalue == pytest.approx(fresh.k_test(1).pvalue)
        assert_allclose(loaded.compare()["std_err"], fresh.compare()["std_err"])


@pytest.mark.parametrize("version", range(1, saving.FORMAT_VERSION + 1))
def test_every_released_format_opens_whole(fits, version):
    for name, loaded in pickle.loads(
        gzip.decompress((SAVED / f"format-{version}.pickle.gz").read_bytes())
    ).items():
        for results in (loaded, pickle.loads(pickle.dumps(loaded))):
            assert_whole(examples.refitted(results), fits[name], examples.printed)
            if name != "no rows":
                assert_has_rows(results, fits[name])


@pytest.mark.parametrize("remove_data", [False, True])
def test_round_trips(fits, tmp_path, remove_data):
    for name, res in fits.items():
        res.save(tmp_path / "results", remove_data=remove_data)
        for load in (miv.load, res.load, sm.load):
            assert_whole(load(tmp_path / "results"), res)
        if name != "no rows":
            assert_has_rows(res if remove_data else miv.load(tmp_path / "results"), res)
        assert_whole(copy.deepcopy(res), res)


def test_the_file_names_one_public_function(fits):
    for res in fits.values():
        imports = [
            arg
            for op, arg, _ in pickletools.genops(pickle.dumps(res, protocol=3))
            if op.name == "GLOBAL"
        ]
        assert imports == ["manyiv_sm from_state"]


def test_a_newer_format_is_refused_and_an_older_one_migrated(fits, monkeypatch):
    state = saving.to_state(fits["arrays"])
    with pytest.raises(miv.IVError, match="Upgrade manyiv-sm"):
        miv.from_state(state | {"version": saving.FORMAT_VERSION + 1})
    monkeypatch.setitem(saving.MIGRATIONS, saving.FORMAT_VERSION, lambda tree: tree["wrapped"])
    monkeypatch.setattr(saving, "FORMAT_VERSION", saving.FORMAT_VERSION + 1)
    assert_whole(miv.from_state(state | {"content": {"wrapped": state["content"]}}), fits["arrays"])


@pytest.mark.parametrize("covariance", [["many"], ["cluster", {"groups": "firm"}]])
def test_remove_data(covariance):
    model = miv.liml(designs.ONE, designs.mixed(20_000), weights="weight")
    res, sibling = model.fit(*covariance), model.fit(*covariance)
    res.remove_data()
    assert len(pickle.dumps(res)) < 12_000
    assert str(res.summary()) == str(sibling.summary()) and res.rsquared == sibling.rsquared
    assert len(sibling.resid) == 20_000
    with pytest.raises(miv.IVError, match="no longer has"):
        _ = res.resid
    if res.cov_type == "many":
        assert (
            res.conf_set("lr") == sibling.conf_set("lr")
            and res.overid_test() == sibling.overid_test()
        )


def test_the_callers_objects(toy):
    def shifted(values):
        return values + offset

    offset, file = 3, io.BytesIO()
    toy.index = pd.MultiIndex.from_arrays(
        [list("aabbccdd"), pd.date_range("2020", periods=8, tz="UTC")]
    )
    res = miv.tsls("y ~ [shifted(x) ~ z] + I(w * offset)", toy).fit()
    res.save(file)
    loaded = miv.load(io.BytesIO(file.getvalue()))
    assert loaded.resid.equals(res.resid)
    assert loaded.predict(toy).equals(res.predict(toy))
    with pytest.raises(miv.IVError, match="'shifted', which could not be saved"):
        (lambda: loaded.predict(toy))()


@pytest.mark.parametrize("path", sorted(SAVED.glob("additions-*.pickle.gz")), ids=lambda p: p.name)
def test_later_records_open_whole(path):
    fresh = additions.fits()
    for name, loaded in pickle.loads(gzip.decompress(path.read_bytes())).items():
        assert_whole(loaded, fresh[name])
        assert_allclose(loaded.cov_params(), fresh[name].cov_params(), rtol=1e-6, atol=1e-12)

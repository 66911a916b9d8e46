"""A Dask frame gives what the same rows in memory do."""

import itertools
import os
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import manyiv_sm as miv

import designs

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")


def partitioned(frame, edges=(0, 0, 1, 3, 60, 60, 150, 240)):
    """Uneven partitions, two of them empty and some lacking most levels."""
    parts = [dask.delayed(frame.iloc[a:b]) for a, b in itertools.pairwise(edges)]
    return dd.from_delayed(parts, meta=frame.iloc[:0])


@pytest.fixture
def data(frame):
    frame = frame.sort_values("region", ascending=False, ignore_index=True)
    frame.loc[[0, 100], "w"] = np.nan
    return frame


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (designs.TWO, {"weights": "weight"}),
        ("y ~ [center(x) ~ z1 + bs(z2, df=4) + C(judge)] + standardize(w):region", {}),
        ("y ~ [x ~ z1 + I(z2 > 0) + I(2 * z1)] + year + I(year**2) + cr(w, knots=[0]) - 1", {}),
        (designs.ONE, {"absorb": "firm + year"}),
    ],
)
@pytest.mark.parametrize(
    "covariance",
    [
        ["many-nonnormal"],
        ["HC1"],
        ["cluster", {"groups": "firm"}],
        ["cluster", {"groups": ["firm", "year"]}],
        ["HAC", {"maxlags": 4}],
    ],
    ids=lambda c: c[0],
)
@pytest.mark.filterwarnings(
    "ignore:The multiway covariance had a negative", "ignore:1 dropped row lies between"
)
def test_partitioned_equals_plain(data, formula, options, covariance):
    with dask.config.set(scheduler="synchronous"):
        ours, plain = (
            miv.liml(formula, d, **options).fit(*covariance) for d in (partitioned(data), data)
        )
        pd.testing.assert_series_equal(ours.params, plain.params, rtol=1e-9)
        # Clipping inverts the controls' covariance, which a year and its square leave few digits.
        exact = (
            ["x"]
            if "year**2" in formula and "eigenvalue" in str(plain.summary())
            else ours.params.index
        )
        assert_allclose(ours.cov_params()[exact], plain.cov_params()[exact], rtol=1e-9)
        assert_allclose(ours.bse, plain.bse, rtol=1e-4)
        assert repr(ours.dropped) == repr(plain.dropped)
        assert sorted(np.concatenate(list(ours.dropped.rows.values()))) == [0, 100]
        assert ours.rsquared == pytest.approx(plain.rsquared)
        if covariance[0] != "cluster":
            assert ours.summary().report.lines == plain.summary().report.lines
        # JIVE needs the rows in memory, so the advice differs where it is named.
        assert list(ours.notes) == list(plain.notes)
        for key, note in plain.notes.items():
            assert "miv.jive" not in ours.notes[key]
            assert key == "few-clusters" or "miv.jive" in note or ours.notes[key] == note


def test_two_partitioned_samples(data):
    second = designs.mixed(seed=1)
    ours = miv.TwoSampleLVR.from_formula(designs.ONE, partitioned(data), partitioned(second))
    plain = miv.TwoSampleLVR.from_formula(designs.ONE, data, second)
    assert_allclose(
        ours.fit(cov_type="many-nonnormal").bse, plain.fit(cov_type="many-nonnormal").bse, rtol=1e-9
    )


def test_what_needs_all_the_rows_says_so(data):
    frame = partitioned(data)
    res = miv.liml(designs.ONE, frame).fit()
    for call in (
        lambda: res.resid,
        res.jackknife_ar_test,
        lambda: miv.ujive(designs.ONE, frame),
        lambda: res.model.blocks.Z2,
    ):
        with pytest.raises(miv.IVError, match="needs all the rows in memory"):
            call()
    for control in ("I(w - w.mean())", "w.shift(1)"):
        with pytest.raises(miv.IVError, match="depends on other rows"):
            miv.liml(f"y ~ [x ~ z1] + {control}", frame)
    with pytest.raises(miv.IVError, match="name of a column"):
        miv.liml(designs.ONE, frame, weights=data.weight)
    loaded = pickle.loads(pickle.dumps(res))
    assert str(loaded.summary()) == str(res.summary())
    assert_allclose(loaded.predict(data), res.predict(data))


def test_a_worker_lost_mid_fit(data, tmp_path):
    distributed = pytest.importorskip("distributed")
    marker, parent = str(tmp_path / "lost"), os.getpid()

    def read(part):
        """Ends its own worker when the first partition is read for the second time."""
        if len(part) and part.index[0] == 0 and os.getpid() != parent:
            with open(marker, "a") as file:
                file.write("x")
            if os.path.getsize(marker) == 2:
                os._exit(1)
        return part

    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address="127.0.0.1:0",
        local_directory=str(tmp_path),
        silence_logs=50,
    )
    with cluster, distributed.Client(cluster) as client:
        workers = set(client.nthreads())
        frame = dd.from_pandas(data, npartitions=6)
        res = miv.liml(designs.ONE, frame.map_partitions(read, meta=frame)).fit("HC1")
        assert os.path.getsize(marker) > 2 and workers - set(client.nthreads())
    assert_allclose(
        res.cov_params(), miv.liml(designs.ONE, data).fit("HC1").cov_params(), rtol=1e-9
    )

"""Results saved in one environment, and checked in another.

    python -m saved.exchange write FILE     # in tests/, with any release and any libraries
    python -m saved.exchange read FILE

`release-5c618c4.pickle.gz` was written by that release on the oldest supported libraries.
"""

import gzip
import io
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import manyiv_sm as miv

from saved import examples


def dated():
    """Zoned dates as the index and as the levels of a term."""
    data = examples.frame().set_axis(pd.date_range("2020-03-01", periods=40, tz="Europe/Paris"))
    return data.assign(day=data.index[6 * data.g + 20])


def fits():
    data, short = examples.frame(), "y ~ [x ~ z + v] + w"
    two = [short, data, examples.frame(50)[:30]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", miv.IVWarning)
        return examples.fits() | {
            "efficient": miv.EfficientLIML.from_formula(short, data).fit(),
            "adjusted": miv.BiasAdjustedTSLS.from_formula(short, data).fit("HC1"),
            "hlim": miv.HLIM.from_formula(short, data).fit(use_t=False),
            "few clusters": miv.tsls(short, data).fit("cluster", {"groups": "a"}),
            "two regressors": miv.liml("y ~ [x + u ~ z + v + w]", data).fit("HC0"),
            "published": miv.TwoSampleLVR.from_formula(*two).fit("published", 1),
            "subsample": miv.TwoSampleLVR.from_formula(*two).fit("subsample", reps=3),
            "two-sample tsls": miv.TwoSampleTSLS.from_formula(*two).fit("published"),
            "dates": miv.liml(f"{short} + C(day)", dated()).fit(),
        }


def numbers(name, results):
    found = {"params": results.params, "bse": getattr(results, "bse", [])}
    if hasattr(results.model, "formula"):
        found["predict"] = results.predict(dated() if name == "dates" else examples.frame())
    return {key: np.asarray(values).tolist() for key, values in found.items()}


def content(results, remove_data):
    results.save(file := io.BytesIO(), remove_data)
    return file.getvalue()


def write(path):
    found = fits()
    saved = {
        name: (numbers(name, results), content(results, False), content(results, True))
        for name, results in found.items()
    }
    cluster = found["cluster"]
    others = {
        "classes": [getattr(miv, name) for name in miv.__all__ if name[0].isupper()],
        "shortcut": miv.liml,
        "model": cluster.model,
        "blocks": cluster.model.blocks,
        "first stage": cluster.first_stage,
        "two-sample first stage": found["two samples"].first_stage,
        "normalized": cluster.normalized(np.eye(2)),
        "test": cluster.ar_test(),
        "set": cluster.conf_set("ar"),
    }
    with open(path, "xb") as file:
        file.write(gzip.compress(pickle.dumps((saved, pickle.dumps(others, 4)), 4), mtime=0))


def read(path):
    """Check each saved result. Return them, with rows and without, and the other objects."""
    saved, others = pickle.loads(gzip.decompress(Path(path).read_bytes()))
    opened = {}
    for name, (expected, *files) in saved.items():
        opened[name] = [miv.load(io.BytesIO(each)) for each in files]
        for results in opened[name]:
            for key, values in numbers(name, results).items():
                assert_allclose(values, expected[key], rtol=1e-9, atol=1e-12, err_msg=name)
            assert "Results" in str(results.summary())
    index = opened["dates"][0].resid.index
    assert list(index) == list(dated().index) and str(index.tz) == "Europe/Paris"
    return opened, pickle.loads(others)


if __name__ == "__main__":
    {"write": write, "read": read}[sys.argv[1]](sys.argv[2])

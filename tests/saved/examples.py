"""One small fit of each kind. Run this file to save them in a new format version.

The files of earlier versions are never rewritten: they stand for what users have saved.
"""

import gzip
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import manyiv_sm as miv
from manyiv_sm.saving.state import FORMAT_VERSION

FORMULA = "y ~ [center(x) ~ z + v + C(g)] + bs(w, df=3) + np.exp(u) + a"


def frame(shift=0):
    """Irregular numbers that no change to a random generator can alter."""
    values = np.sin(np.outer(np.arange(1, 41) + shift, [1, 2, 3, 5, 7, 11]) ** 2.0).round(4)
    data = pd.DataFrame(values, columns=list("yxzvwu")).rename("row {}".format)
    data = data.assign(g=np.arange(40) % 4, a=list("pq" * 9 + "qp" * 11), firm=np.arange(40) // 4)
    return data.assign(x=data.x + 3 * data.z, y=data.y + data.x + 3 * data.z)


def fits():
    data = frame()
    gappy, numbers = data.assign(v=data.v.mask(data.index == "row 3")), data[["y", "x"]].to_numpy()
    effects = [data.z + 2, 0.1 + data.u**2, data.y, 0.2 + data.v**2]
    ld = 0.3 ** abs(np.subtract.outer(range(40), range(40)))
    found = {
        "liml": miv.liml(FORMULA, gappy).fit("many-nonnormal"),
        "cluster": miv.fuller(FORMULA, data, weights=2 + data.u).fit(
            "cluster", {"groups": "firm"}, constant=4
        ),
        "formulaic": miv.tsls("y ~ [x ~ z + v] + scale(w) + a", data, engine="formulaic").fit(
            "HAC", {"maxlags": 1}
        ),
        "ujive": miv.ujive("y ~ [x ~ z + v] + w", data, absorb="g").fit(),
        "arrays": miv.KClass(numbers[:, 0], numbers[:, 1], data[["z", "v"]].to_numpy()).fit(0.5),
        "two samples": miv.TwoSampleLVR.from_formula("y ~ [x ~ z + v] + a", data, frame(50)).fit(),
        "summaries": miv.TwoSampleLVR.from_summary(*effects).fit(overdispersion=True),
        "correlated": miv.TwoSampleTSLS.from_summary(*effects, ld).fit(),
        "functional": miv.FunctionalRelationship.from_formula("y ~ x", data, groups="firm").fit(),
        "reduced rank": miv.ReducedRankRegression(data[["y", "x"]], data[["z", "v"]]).fit(1),
        "cointegration": miv.Cointegration(data[["y", "z"]].cumsum()).fit(1),
        "no rows": miv.hful("y ~ [x ~ z + v]", data).fit(),
    }
    found["no rows"].remove_data()
    return found


def refitted(loaded):
    """Older files keep two-sample controls at the instruments' origin. A refit centres them."""
    if not isinstance(loaded.model, miv.TwoSampleLVR | miv.TwoSampleTSLS) or not loaded.n_controls:
        return loaded
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", miv.IVWarning)
        again = (
            loaded.get_robustcov_results(loaded.cov_type)
            if "LVR, profile" in str(loaded.summary())
            else loaded
        )
    assert_allclose([again.params.x, again.bse.x], [loaded.params.x, loaded.bse.x])
    return again


def printed(results, **options):
    """The summary with keys for notes: older files lack the arguments that their calls name."""
    return str(results.summary(**options)).split("[2]")[0], list(getattr(results, "notes", ()))


if __name__ == "__main__":
    saved = fits()
    for results in saved.values():
        results.summary()
    with open(Path(__file__).with_name(f"format-{FORMAT_VERSION}.pickle.gz"), "xb") as file:
        file.write(gzip.compress(pickle.dumps(saved, protocol=4), mtime=0))

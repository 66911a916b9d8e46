"""Results whose records joined format 2 after its example file was written.

``python -m saved.additions NAME``, in tests/, writes a further file. Never rewrite an older one.
"""

import gzip
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np

import manyiv_sm as miv

from saved.examples import frame


def fits():
    data, formula = frame().assign(t=np.arange(40) % 4), "y ~ [x ~ z + v] + w"
    effects = [data.z + 2, 0.1 + data.u**2, data.y, 0.2 + data.v**2]
    two = miv.TwoSampleLVR.from_formula(formula, data, frame(50), outcome_weights=2 + data.u)
    lags = {"maxlags": 1, "time": "t"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", miv.IVWarning)
        selected = miv.TwoSampleLVR.from_summary(*effects, outcome_corr=0.2, selected=0.05)
        return {
            "jive": miv.jive(formula, data, groups="firm").fit(),
            "jackknife fuller": miv.JackknifeFuller.from_formula(formula, data).fit(constant=4),
            "gmm": miv.gmm(formula, data).fit("hac-panel", lags | {"groups": "firm"}),
            "cue": miv.cue(formula, data, freq_weights="t").fit("HC1", many=False),
            "hc2": miv.tsls(formula, data).fit("HC2"),
            "hc3": miv.liml(formula, data, absorb="g").fit("HC3"),
            "crv3": miv.fuller(formula, data).fit("cluster-crv3", {"groups": "firm"}),
            "three ways": miv.tsls(formula, data).fit("cluster", {"groups": ["firm", "g", "a"]}),
            "driscoll-kraay": miv.tsls(formula, data).fit("hac-groupsum", lags),
            "surveys": two.fit(cov_type="cluster", cov_kwds={"groups": "firm"}),
            "selected": selected.fit(loss="huber", overdispersion=True),
            "debiased": miv.TwoSampleTSLS.from_summary(*effects).fit(debiased=True),
        }


if __name__ == "__main__":
    with open(Path(__file__).with_name(f"additions-{sys.argv[1]}.pickle.gz"), "xb") as file:
        file.write(gzip.compress(pickle.dumps(fits(), protocol=4), mtime=0))

"""The modules of release 5c618c4 that pickles name, each with the classes that it had.

Results and models name only `manyiv_sm.from_state`. A pickled class, shortcut, first stage or
normalisation names one of these. Only unpickling imports this package.
"""

import sys
from types import ModuleType

from manyiv_sm.base import wrapper
from manyiv_sm.multivariate import cointegration, functional, reduced_rank
from manyiv_sm.one_sample import classes
from manyiv_sm.one_sample.results import first_stage, iv, normalized
from manyiv_sm.two_sample import classes as two_sample_classes
from manyiv_sm.two_sample import results as two_sample_results

_MOVED = {
    "base": [wrapper],
    "cointegration": [cointegration],
    "first_stage": [first_stage],
    "functional": [functional],
    "jackknife": [classes],
    "kclass": [classes],
    "reduced_rank": [reduced_rank],
    "results": [iv, normalized],
    "two_sample": [two_sample_classes],
    "two_sample_results": [two_sample_results],
}

for _name, _homes in _MOVED.items():
    _module = globals()[_name] = ModuleType(f"{__name__}.{_name}")
    for _home in _homes:
        vars(_module).update({k: v for k, v in vars(_home).items() if isinstance(v, type)})
    sys.modules[_module.__name__] = _module

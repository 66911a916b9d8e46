"""Instrumental-variable regression with many or weak instruments, for statsmodels.

The names in ``__all__`` are the public interface. Every other module is private.
"""

from manyiv_sm._errors import IVError, IVWarning
from manyiv_sm.inference.outcomes import ConfidenceSet, HypothesisTest
from manyiv_sm.models.jackknife import HFUL, HLIM, UJIVE
from manyiv_sm.models.kclass import LIML, TSLS, BiasAdjustedTSLS, EfficientLIML, Fuller, KClass
from manyiv_sm.models.results import IVResults
from manyiv_sm.models.saving import from_state

__version__ = "0.1.0"

IV2SLS = TSLS
tsls = TSLS.from_formula
liml = LIML.from_formula
fuller = Fuller.from_formula
hful = HFUL.from_formula
ujive = UJIVE.from_formula
load = IVResults.load

__all__ = [
    "HFUL",
    "HLIM",
    "IV2SLS",
    "LIML",
    "TSLS",
    "UJIVE",
    "BiasAdjustedTSLS",
    "ConfidenceSet",
    "EfficientLIML",
    "Fuller",
    "HypothesisTest",
    "IVError",
    "IVResults",
    "IVWarning",
    "KClass",
    "from_state",
    "fuller",
    "hful",
    "liml",
    "load",
    "tsls",
    "ujive",
]

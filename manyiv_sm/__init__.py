"""Instrumental-variable regression with many or weak instruments, for statsmodels.

The names in ``__all__`` are the public interface. Every other module is private.
"""

from manyiv_sm import simulation
from manyiv_sm._errors import IVError, IVWarning
from manyiv_sm.base.results import Results
from manyiv_sm.inference.outcomes import ConfidenceSet, HypothesisTest
from manyiv_sm.inputs.harmonise import harmonise
from manyiv_sm.multivariate.cointegration import Cointegration
from manyiv_sm.multivariate.functional import FunctionalRelationship
from manyiv_sm.multivariate.reduced_rank import ReducedRankRegression
from manyiv_sm.one_sample.classes import (
    CUE,
    GMM,
    HFUL,
    HLIM,
    JIVE,
    LIML,
    TSLS,
    UJIVE,
    BiasAdjustedTSLS,
    EfficientLIML,
    Fuller,
    JackknifeFuller,
    KClass,
)
from manyiv_sm.saving.state import from_state
from manyiv_sm.two_sample.classes import TwoSampleLVR, TwoSampleTSLS

__version__ = "0.1.0"

IV2SLS = TSLS
tsls = TSLS.from_formula
liml = LIML.from_formula
fuller = Fuller.from_formula
gmm = GMM.from_formula
cue = CUE.from_formula
hful = HFUL.from_formula
ujive = UJIVE.from_formula
jive = JIVE.from_formula
load = Results.load

__all__ = [
    "CUE",
    "GMM",
    "HFUL",
    "HLIM",
    "IV2SLS",
    "JIVE",
    "LIML",
    "TSLS",
    "UJIVE",
    "BiasAdjustedTSLS",
    "Cointegration",
    "ConfidenceSet",
    "EfficientLIML",
    "Fuller",
    "FunctionalRelationship",
    "HypothesisTest",
    "IVError",
    "IVWarning",
    "JackknifeFuller",
    "KClass",
    "ReducedRankRegression",
    "TwoSampleLVR",
    "TwoSampleTSLS",
    "cue",
    "from_state",
    "fuller",
    "gmm",
    "harmonise",
    "hful",
    "jive",
    "liml",
    "load",
    "simulation",
    "tsls",
    "ujive",
]

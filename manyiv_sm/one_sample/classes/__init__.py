"""A public class for each estimator. Pickles of the classes look for them here."""

from manyiv_sm.one_sample.classes.gmm import CUE, GMM
from manyiv_sm.one_sample.classes.jackknife import HFUL, HLIM, JIVE, UJIVE, JackknifeFuller
from manyiv_sm.one_sample.classes.kclass import (
    LIML,
    TSLS,
    BiasAdjustedTSLS,
    EfficientLIML,
    Fuller,
    KClass,
)

__all__ = [
    "CUE",
    "GMM",
    "HFUL",
    "HLIM",
    "JIVE",
    "LIML",
    "TSLS",
    "UJIVE",
    "BiasAdjustedTSLS",
    "EfficientLIML",
    "Fuller",
    "JackknifeFuller",
    "KClass",
]

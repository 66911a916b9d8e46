"""Monte Carlo experiments in the papers' designs, or in that of a fitted model."""

from manyiv_sm.simulation.design import Design
from manyiv_sm.simulation.two_sample import TwoSampleDesign

__all__ = ["Design", "TwoSampleDesign"]

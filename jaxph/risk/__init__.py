"""Risk measures. Each is a callable pytree; positive multiples and sums are measures too."""

from jaxph.risk._chi_squared import ChiSquared
from jaxph.risk._cvar import CVaR, WorstCase, value_at_risk
from jaxph.risk._entropic import Entropic, EVaR
from jaxph.risk._measure import Expectation, Measure
from jaxph.risk._nested import Nested
from jaxph.risk._regret import Regret, RegretMeasure
from jaxph.risk._semideviation import MeanSemideviation
from jaxph.risk._spectral import Spectral
from jaxph.risk._wasserstein import Wasserstein

__all__ = [
    "CVaR",
    "ChiSquared",
    "EVaR",
    "Entropic",
    "Expectation",
    "MeanSemideviation",
    "Measure",
    "Nested",
    "Regret",
    "RegretMeasure",
    "Spectral",
    "Wasserstein",
    "WorstCase",
    "value_at_risk",
]

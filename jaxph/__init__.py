"""Convex stochastic programs under risk measures, by progressive hedging in JAX."""

from jaxph import plot, risk, sets, trees
from jaxph._analysis.confidence import GapInterval, gap_interval
from jaxph._analysis.evaluate import evaluate
from jaxph._analysis.frontier import Frontier, frontier
from jaxph._analysis.information import evpi, vss
from jaxph._analysis.simulate import simulate
from jaxph._base.tree import ScenarioTree
from jaxph._cvxpy.convert import from_cvxpy
from jaxph._io.mps import write_mps
from jaxph._io.saved import load, save
from jaxph._io.scenarios import read_scenarios
from jaxph._io.smps import read_smps
from jaxph._run.conflicts import conflicts
from jaxph._run.options import InteriorPoint, ProgressiveHedging
from jaxph._run.solve import solve
from jaxph._stages.law import Stage
from jaxph._stages.problem import multistage
from jaxph._statement.conflict import Conflict
from jaxph._statement.constraints import RiskConstraint, eq, geq, leq
from jaxph._statement.iterate import Iterate
from jaxph._statement.problem import Problem, Variable
from jaxph._statement.progress import Progress
from jaxph._statement.solution import Solution
from jaxph._statement.status import Method, SolveWarning, Status

from jaxph import examples  # isort: skip  (it imports the names above)

__version__ = "0.1.0"
__all__ = [
    "Conflict",
    "Frontier",
    "GapInterval",
    "InteriorPoint",
    "Iterate",
    "Method",
    "Problem",
    "Progress",
    "ProgressiveHedging",
    "RiskConstraint",
    "ScenarioTree",
    "Solution",
    "SolveWarning",
    "Stage",
    "Status",
    "Variable",
    "conflicts",
    "eq",
    "evaluate",
    "evpi",
    "examples",
    "from_cvxpy",
    "frontier",
    "gap_interval",
    "geq",
    "leq",
    "load",
    "multistage",
    "plot",
    "read_scenarios",
    "read_smps",
    "risk",
    "save",
    "sets",
    "simulate",
    "solve",
    "trees",
    "vss",
    "write_mps",
]

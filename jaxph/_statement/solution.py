"""What a solve gives back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxph._base.nodes import nodes_of
from jaxph._base.optional import optional_module
from jaxph._base.struct import Struct, as_count, float_dtype, in_working_precision, is_traced
from jaxph._base.tree import ScenarioTree
from jaxph._statement import display
from jaxph._statement.labels import Labels, frame_of
from jaxph._statement.status import Cause, Method, Status, status_of
from jaxph._tracing.compile import default_promotion

EVERY_STAGE = -1  # as the stage of a variable that has a stage axis
_MOST_ROWS = 30
_AGREEMENT = 1.01  # leaves room for rounding

#: A solution's attributes by name, as a method gives them.
Fields = dict[str, Any]


class Context(NamedTuple):
    """What a solution keeps of its problem, to present itself."""

    tree: ScenarioTree
    stages: tuple[tuple[str, int], ...]
    maximize: bool
    labels: Labels

    @property
    def staged(self) -> bool:
        return EVERY_STAGE in dict(self.stages).values()


class Deferred:
    """A field that is worked out when it is first read, in the precision of the solve."""

    def __init__(self, function: Callable[[], Any]) -> None:
        self._function, self._x64 = function, float_dtype() == np.float64

    def __call__(self) -> Any:
        with (
            jax.core.eval_context(),
            default_promotion(),
            jax.enable_x64(self._x64),
            np.errstate(all="ignore"),
        ):
            return self._function()


def deferring(function: Callable[[Any], Any], field: Any) -> Any:
    """`function` of a field, which waits if the field does."""
    return Deferred(lambda: function(field())) if isinstance(field, Deferred) else function(field)


def with_sign(fields: Fields, sign: int) -> Fields:
    """The fields of a minimum, for a problem whose objective is `sign` times the one that was minimised."""
    return fields | {name: sign * fields[name] for name in ("value", "costs", "bound")}


def on_device(fields: Fields) -> Fields:
    """A solution's fields as it holds them. The evidence is no part of it."""

    def put(tree: Any) -> Any:
        return jax.device_put(in_working_precision(tree))

    waiting = {name: deferring(put, field) for name, field in fields.items() if isinstance(field, Deferred)}
    ready = {name: field for name, field in fields.items() if name not in waiting and name != "_evidence"}
    return fields | waiting | put(ready)


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Struct):
    """A policy with its value, prices and status. An immutable pytree.

    Attributes:
        x: The policy, structured like `variables`. Variables after stage 0 have the scenario axis first.
            For a `multistage` problem all have the shape `(S, T, ...)`, and so have `w` and `duals`.
        value: The problem's measure of `costs`, exactly.
        costs: Each scenario's cost under `x`.
        risk_weights: The weight that the measure gives each cost. Ties are split as the optimum needs.
        probabilities: The problem's.
        w: The prices of information, structured like `variables`, scenario axis first. With `w . x` added to
            its weighted cost, each scenario would choose `x` by itself.
        y: The measure's thresholds, of shape `(m,)`.
        u: Their prices, of shape `(S, m)`.
        duals: The constraints' multipliers in the extensive form, scenario axis first: relaxing one
            scenario's constraint by `d` lowers the cost by `d` times its multiplier. A risk
            constraint has one number.
        bound: A valid bound on the optimum; infinite where none is known.
        gap: Relative. Where `bound` is finite it is the distance from there, and else an estimate.
        violation: The most by which `x` breaks a constraint.
        iterations: Of the outer loop. With integers, the nodes of the search.
        method: The `Method` that gave the answer, as an integer array.
        history: With `solve(history=True)`, an array for each field of `Progress`.

    Examples:
        >>> import jaxph
        >>> from jaxph import examples
        >>> solution = jaxph.solve(examples.farmer())
        >>> solution.x["acres"].round().tolist(), solution.x["sell"].shape
        ([170.0, 80.0, 250.0], (3, 4))
    """

    _static = ("_context",)
    x: Any
    value: Array
    costs: Array
    risk_weights: Array
    probabilities: Array
    w: Any
    y: Array
    u: Array
    duals: dict[str, Array]
    bound: Array
    gap: Array
    violation: Array
    iterations: Array
    method: Array
    history: dict[str, np.ndarray] | None
    _cause: Array
    _resume: dict[str, Array]
    _context: Context
    # An interior-point solve's last point, for a warm start. Its shapes depend on the numbers, through
    # presolve, so it is no part of the pytree.
    _optimum: dict[str, np.ndarray] | None = None

    def __getattribute__(self, name: str) -> Any:
        found = object.__getattribute__(self, name)
        if isinstance(found, Deferred):
            found = vars(self)[name] = found()
        return found

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in list(vars(self))}

    def _flatten(self) -> Any:
        """As a pytree it is whole, so that it has one structure however it was found."""
        self.__getstate__()
        bare = self._with()
        vars(bare).pop("_optimum", None)
        return Struct._flatten(bare)

    @property
    def status(self) -> Any:
        """A `Status`; under `jit`, or for a batch, an integer array that compares with one."""
        if is_traced(self._cause) or np.ndim(self._cause):
            return status_of(self._cause)
        return Status(status_of(int(self._cause)))

    @property
    def converged(self) -> Any:
        """Whether the status is `OPTIMAL`."""
        return self.status == Status.OPTIMAL

    def policy(self, stage: int) -> dict[int, Any]:
        """The decisions made at `stage`, by the label of the node, structured like `variables`."""
        tree = self._context.tree
        if as_count(stage, "stage", 0) >= tree.num_stages:
            raise ValueError(f"stage must be below {tree.num_stages}; got {stage}")
        parts = self._decided_at(stage)
        found = {}
        for label, first in zip(*np.unique(tree.nodes[:, stage], return_index=True), strict=True):
            decisions = {name: part[first] for name, part in parts.items()}
            found[int(label)] = decisions if isinstance(self.x, dict) else decisions.get("x")
        return found

    def to_frame(self, by: str = "scenario") -> Any:
        """A pandas frame with a column for each entry of each decision.

        Args:
            by: With "scenario", a row has a scenario's probability, cost and risk weight. With "node", it
                has a node's stage, parent and probability, and NaN for the decisions of other stages.
        """
        if by not in ("scenario", "node"):
            raise ValueError(f'by must be "scenario" or "node"; got {by!r}')
        if not self._is_single():
            raise ValueError("to_frame takes one solution, and not a batch or one under jit")
        return self._by_node() if by == "node" else self._by_scenario()

    def _by_node(self) -> Any:
        """The index has the tree's labels if no two stages share one. Otherwise it counts the nodes."""
        pandas, context = optional_module("pandas", "pandas"), self._context
        nodes = nodes_of(context.tree)
        labels = context.tree.nodes[nodes.firsts, nodes.stages]
        names = labels if len(np.unique(labels)) == nodes.count else np.arange(nodes.count)
        x: dict[str, np.ndarray] = {}
        for stage, here in enumerate(
            np.split(np.arange(nodes.count), np.flatnonzero(np.diff(nodes.stages)) + 1)
        ):
            for name, part in self._decided_at(stage).items():
                if name not in x:
                    x[name] = np.full((nodes.count, *part.shape[1:]), np.nan, part.dtype)
                x[name][here] = part[nodes.firsts[here]]
        leading = {
            "stage": nodes.stages,
            "label": labels,
            "parent": pandas.arrays.IntegerArray(names[nodes.parents], nodes.stages == 0),
            "probability": nodes.probabilities(self.probabilities),
        }
        decisions = context.labels.table(x, context.staged)
        return frame_of(leading, decisions, pandas.Index(names, name="node"))

    def _by_scenario(self) -> Any:
        pandas, context = optional_module("pandas", "pandas"), self._context
        count = context.tree.num_scenarios
        names = ["probability", "reward" if context.maximize else "cost", "risk_weight"]
        blocks = [np.stack([self.probabilities, self.costs, self.risk_weights], axis=1)]
        staged = {name for name, stage in context.stages if stage == EVERY_STAGE}
        for stage in range(context.tree.num_stages):
            for name, part in self._decided_at(stage).items():
                names += context.labels.of(f"{name}.{stage}" if name in staged else name, part.shape[1:])
                blocks.append(part.reshape(count, -1))
        index = context.labels.scenarios
        index = pandas.RangeIndex(count, name="scenario") if index is None else index
        return pandas.DataFrame(np.concatenate(blocks, axis=1), index=index, columns=names)

    def _named(self, like_variables: Any) -> dict[str, Any]:
        return like_variables if isinstance(like_variables, dict) else {"x": like_variables}

    def _decided_at(self, stage: int) -> dict[str, np.ndarray]:
        """The decisions of one stage, scenario axis first."""
        found, count = {}, self._context.tree.num_scenarios
        for name, decided in self._context.stages:
            if decided in (stage, EVERY_STAGE):
                part = np.asarray(self._named(self.x)[name])
                whole = np.broadcast_to(part, (count, *part.shape)) if decided == 0 else part
                found[name] = part[:, stage] if decided == EVERY_STAGE else whole
        return found

    def _first_stage(self) -> dict[str, float]:
        """The stage-0 decisions, entry by entry."""
        found: dict[str, float] = {}
        for name, part in self._decided_at(0).items():
            labels = self._context.labels.titles(name, part.shape[1:], self._context.staged)
            found.update(zip(labels, part[0].ravel().tolist(), strict=True))
        return found

    def _evidence(self) -> str:
        """What the gap rests on. A file from an early release may hold a bound that does not bear it out."""
        if self._cause == Cause.ZERO:
            return "estimated; every cost is zero within rounding"
        value, costs = float(self.value), np.abs(np.nan_to_num(np.asarray(self.costs, np.float64)))
        size = max(abs(value), float(costs @ np.asarray(self.probabilities, np.float64)))
        distance = abs(value - float(self.bound))
        proved = np.isfinite(self.bound) and distance <= _AGREEMENT * float(self.gap) * size
        return "proved" if proved else "estimated"

    @property
    def _has_policy(self) -> bool:
        """A search for integers may end before it has found one."""
        return not (self.method == Method.BRANCH_AND_CUT and np.isinf(self.value))

    def _tables(self, most: int | None = _MOST_ROWS) -> tuple[display.Rows, display.Rows]:
        bound = float(self.bound)
        summary = [
            ("status", self.status.name.lower()),
            ("value", f"{float(self.value):.10g}"),
            ("bound", f"{bound:.10g}" if np.isfinite(bound) else "none known"),
            ("gap", f"{float(self.gap):.1e} ({self._evidence()})"),
            ("violation", f"{float(self.violation):.1e}"),
            ("method", Method(int(self.method)).name.lower().replace("_", " ")),
            ("iterations", str(int(self.iterations))),
            ("scenarios", str(self._context.tree.num_scenarios)),
        ]
        if not self._has_policy:
            found = [(name, "no policy found" if name == "value" else text) for name, text in summary]
            return [row for row in found if row[0] not in ("gap", "violation")], []
        return summary, display.largest(self._first_stage(), most)

    def _is_single(self) -> bool:
        value = self.value
        return isinstance(value, jax.Array | np.ndarray) and not is_traced(value) and value.ndim == 0

    def __repr__(self) -> str:
        if not self._is_single():
            return f"Solution(value={self.value!r}, ...)"
        return display.text(*self._tables())

    def _repr_html_(self) -> str | None:
        return display.html(*self._tables()) if self._is_single() else None

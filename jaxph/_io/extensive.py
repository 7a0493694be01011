"""A linear problem's extensive form, as one sparse linear program."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxph import risk, sets
from jaxph._model.affine import read_coefficients
from jaxph._model.instance import Instance
from jaxph._model.model import Model, build_model
from jaxph._model.packing import Item
from jaxph._statement.problem import Problem
from jaxph.risk._outcomes import Outcomes

_WIDTH = 2**31 - 1  # of an expression; column 0 is the constant


def _expressions(values: Any, rows: Any, columns: Any, count: int) -> Any:
    values, rows, columns = (
        np.ravel(a) for a in np.broadcast_arrays(np.asarray(values, float), rows, columns)
    )
    return sparse.csr_matrix((values, (rows, columns)), shape=(count, _WIDTH))


def _times(weights: Any, expressions: Any) -> Any:
    """`weights @ expressions`, without work in proportion to the nominal width."""
    shape = (expressions.shape[0], expressions.indices.max(initial=0) + 1)
    product = weights @ sparse.csr_matrix((expressions.data, expressions.indices, expressions.indptr), shape)
    return sparse.csr_matrix((product.data, product.indices, product.indptr), (product.shape[0], _WIDTH))


def _plus(*terms: Any) -> Any:
    parts = [term.tocoo() for term in terms]
    values, rows, columns = (np.concatenate([getattr(p, k) for p in parts]) for k in ("data", "row", "col"))
    return _expressions(values, rows, columns, terms[0].shape[0])


class ExtensiveForm:
    """Minimise `objective`, subject to `rows <= 0` (or `== 0`) and the columns' bounds.

    An expression is a row of a sparse matrix, whose column 0 is its constant.
    """

    def __init__(self, problem: Problem) -> None:
        problem = problem._unrolled() if isinstance(problem, Problem) else problem
        model = build_model(problem, merge=False)
        if not model.outline.linear:
            what = (
                f"constraint {model.outline.curved[0].name!r}"
                if model.outline.curved
                else "the cost or a loss"
            )
            raise ValueError(f"problem must be linear to be written as MPS, but {what} is not affine in x")
        self.instance, self.labels = jax.jit(Instance.of)(model), problem._labels
        self.column_names, self.lower, self.upper = ["constant"], [np.ones(1)], [np.ones(1)]
        self.row_names: list[str] = []
        self.blocks: list[Any] = []
        self.equality: list[np.ndarray] = []
        #: Each decision's column, by scenario.
        self.places = np.concatenate(
            [self._variable(k, item) for k, item in enumerate(model.outline.variables)]
        )
        self._affine(model)
        outcomes = self.instance.outcomes
        for k, (name, limit) in enumerate(zip(model.outline.limits, model.limits, strict=True)):
            level = self._risk(limit.measure, self._function(f"loss {k}"), outcomes)
            self._constrain([name], _plus(level, _expressions(-limit.bound, 0, 0, 1)), False)
        self.objective = self._risk(model.risk, self._function("cost"), outcomes)

    def _columns(self, names: list[str], lower: Any, upper: Any) -> np.ndarray:
        start = len(self.column_names)
        self.column_names += names
        self.lower.append(np.broadcast_to(lower, len(names)))
        self.upper.append(np.broadcast_to(upper, len(names)))
        return np.arange(start, start + len(names))

    def _fresh(self, name: str, count: int, lower: float) -> Any:
        """New columns, as expressions."""
        start = len(self.column_names)
        columns = self._columns([f"{name}{start + k}" for k in range(count)], lower, np.inf)
        return _expressions(1, np.arange(count), columns, count)

    def _constrain(self, names: list[str], expressions: Any, equality: Any) -> None:
        self.row_names += names
        self.blocks.append(expressions)
        self.equality.append(np.broadcast_to(equality, len(names)))

    def _variable(self, number: int, item: Item) -> np.ndarray:
        nodes, domain = self.instance.nodes.slots[number].scenarios, self.instance.scenario_domains[number]
        node = np.asarray(nodes.fill(jnp.arange(nodes.count)))
        own: Any = domain.set
        lower, upper = np.full((item.size, nodes.count), -np.inf), np.full((item.size, nodes.count), np.inf)

        def table(leaf: Any) -> np.ndarray:
            """A parameter of the set, of shape `(size, scenarios)`."""
            stacked = np.asarray(leaf) if domain.stacked else np.asarray(leaf)[..., None]
            return np.broadcast_to(stacked, (*item.shape, nodes.size)).reshape(item.size, nodes.size)

        if isinstance(own, sets.Box | sets.Budget):
            np.maximum.at(lower.T, node, table(own.lower).T)
            np.minimum.at(upper.T, node, table(own.upper).T)
        elif isinstance(own, sets.Simplex):
            lower[:] = 0
        elif not isinstance(own, sets.Halfspace):
            raise ValueError(
                f"problem must be linear to be written as MPS, but variable {item.name!r} is in a "
                f"{type(own).__name__}"
            )
        names = [
            f"{label}@{n}" if nodes.count > 1 else label
            for label in self.labels.of(item.name, item.shape)
            for n in range(nodes.count)
        ]
        places = self._columns(names, lower.ravel(), upper.ravel()).reshape(lower.shape)[:, node]
        if not isinstance(own, sets.Box):
            kept = np.arange(nodes.size) if domain.stacked else np.unique(node, return_index=True)[1]
            half = isinstance(own, sets.Halfspace)
            normal = table(own.normal)[:, kept] if half else 1
            level = np.broadcast_to(own.offset if half else own.total, nodes.size)[kept]
            rows = np.arange(len(kept))
            both = (
                _expressions(normal, rows, places[:, kept], len(kept)),
                _expressions(-level, rows, 0, len(kept)),
            )
            self._constrain([f"{item.name}.domain@{s}" for s in kept], _plus(*both), not half)
        return places

    def _affine(self, model: Model) -> None:
        pattern, count = model.outline.pattern, self.instance.count
        if model.affine is None or pattern is None:
            return
        read = jax.jit(read_coefficients, static_argnums=1)
        values, shared, random = jax.device_get(read(model.affine, pattern, model.scenarios, model.params))
        offsets = np.repeat(shared[:, None], count, axis=1)
        offsets[pattern.random_offsets] = random
        numbers = np.arange(offsets.size).reshape(offsets.shape)
        terms = [_expressions(offsets, numbers, 0, offsets.size)]
        terms += [
            _expressions(values[kind], numbers[rows], self.places[columns], offsets.size)
            for kind, (rows, columns) in pattern.places.items()
        ]
        rows = _plus(*terms)
        # The scenarios of a node repeat the rows that use nothing later.
        distinct: dict[Any, int] = {}
        for k, (a, b) in enumerate(zip(rows.indptr, rows.indptr[1:], strict=False)):
            distinct.setdefault((k // count, rows.indices[a:b].tobytes(), rows.data[a:b].tobytes()), k)
        kept = np.array(list(distinct.values()))
        labels = [label for item in model.outline.affine for label in self.labels.of(*item)]
        names = [f"{labels[k // count]}@{k % count}" for k in kept]
        self._constrain(names, rows[kept], pattern.equality[kept // count])

    def _function(self, name: str) -> Any:
        """An affine function, in each scenario."""
        function, count = self.instance.functions[name], self.instance.count
        origin = [jnp.zeros((item.size, count)) for item in self.instance.outline.variables]
        constants, pull_back = jax.vjp(function, origin)
        slopes = np.concatenate(pull_back(jnp.ones_like(constants))[0])
        scenarios = np.arange(count)
        return _plus(
            _expressions(slopes, scenarios, self.places, count),
            _expressions(constants[0], scenarios, 0, count),
        )

    def _risk(self, measure: Any, costs: Any, outcomes: Outcomes) -> Any:
        """An expression per group, whose least value over the new columns is the measure's."""
        groups, probabilities = outcomes.groups, np.asarray(outcomes.probabilities, float)
        members, group = np.arange(groups.size), np.asarray(groups.fill(jnp.arange(groups.count)))
        mean = sparse.csr_matrix((probabilities, (group, members)), shape=(groups.count, groups.size))

        def tail(level: Any, weight: float | None) -> Any:
            """`level + weight * E[max(costs - level, 0)]`; with no weight, the excess must be 0."""
            terms, result = [costs, -level[group]], level
            if weight is not None:
                excess = self._fresh("excess", groups.size, 0)
                terms, result = [*terms, -excess], _plus(level, weight * _times(mean, excess))
            kept = np.flatnonzero(probabilities > 0)
            self._constrain(
                [f"risk{len(self.row_names) + k}" for k in range(len(kept))], _plus(*terms)[kept], False
            )
            return result

        def cvar(alpha: Any) -> Any:
            return tail(self._fresh("threshold", groups.count, -np.inf), 1 / (1 - float(alpha)))

        if len(measure._terms()) > 1 or measure._terms()[0][1] is not measure:
            return _plus(*(float(w) * self._risk(term, costs, outcomes) for w, term in measure._terms()))
        if isinstance(measure, risk.Expectation):
            return _times(mean, costs)
        if isinstance(measure, risk.CVaR) and measure.smoothing == 0:
            return cvar(measure.alpha)
        if isinstance(measure, risk.Spectral):
            return _plus(*(float(w) * cvar(a) for w, a in zip(measure.weights, measure.alphas, strict=True)))
        if isinstance(measure, risk.WorstCase):
            return tail(self._fresh("threshold", groups.count, -np.inf), None)
        if isinstance(measure, risk.MeanSemideviation):
            level = self._fresh("mean", groups.count, -np.inf)
            names = [f"risk{len(self.row_names) + k}" for k in range(groups.count)]
            self._constrain(names, _plus(_times(mean, costs), -level), True)
            return tail(level, float(measure.c))
        if isinstance(measure, risk.Nested):
            for own, children in measure._levels(outcomes):
                costs = self._risk(own, costs, children)
            return costs
        raise ValueError(
            f"problem must be linear to be written as MPS, but the risk measure {measure!r} is not"
        )

"""A model's numbers in the form that the iterations read. This runs under `jit`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxph._base.arrays import xp
from jaxph._base.numerics import at_least, materialise, positive_part
from jaxph._base.struct import Struct, float_dtype, in_working_precision
from jaxph._base.tree import ScenarioTree
from jaxph._model.affine import AffineRows
from jaxph._model.domains import Domain
from jaxph._model.functions import ScenarioFunction
from jaxph._model.layout import Layout, make_layout
from jaxph._model.linear import AffineFunction
from jaxph._model.model import Limit, Model, Outline, is_box
from jaxph._tracing.program import Traced
from jaxph.risk import Measure
from jaxph.risk._outcomes import Outcomes
from jaxph.sets import Reals, Set

Function = ScenarioFunction | AffineFunction


class Exact(NamedTuple):
    """The problem's own functions at a policy, with nothing smoothed."""

    value: Array
    costs: Array
    residuals: dict[str, Array]


@dataclass(frozen=True, repr=False)
class Instance(Struct):
    """Constraints come in blocks of shape `(rows, 1 or S)`.

    The blocks are "common" and "each" (affine), "curved", "limits" (risk constraints), and "set k":
    variable k's sets, where they differ within a node and their intersection has no projection.
    """

    _static = ("outline",)
    outline: Outline
    outcomes: Outcomes
    functions: dict[str, Any]  # all of one kind of `Function`
    sources: dict[str, ScenarioFunction]  # the user's, if there are auxiliary variables
    affine: AffineRows | None
    scenario_domains: list[Domain]
    domains: list[Domain]  # per node
    set_blocks: dict[str, Domain]
    risk: Measure
    limits: tuple[Limit, ...]
    nodes: Layout
    stated: Array  # how many scenarios are the user's; the rest are copies of the last

    @staticmethod
    def of(model: Model) -> Instance:
        data, outline = (model.scenarios, model.params), model.outline
        borrow = all(model.roots) and not outline.sharded
        functions: dict[str, Any] = model.affine_functions or {
            name: ScenarioFunction.bind(traced, *data, borrow) for name, traced in model.functions.items()
        }
        affine = None
        if model.affine is not None and outline.pattern is not None:
            affine = AffineRows.of(outline.pattern, model.affine)
        bound = [_bind_domain(model, k) for k in range(len(model.domains))]
        domains, blocks = [], {}
        for k, (domain, slots) in enumerate(zip(bound, model.nodes.slots, strict=True)):
            shared = domain.on_nodes(slots.scenarios)
            if shared is None:
                blocks[f"set {k}"] = domain
                shared = Domain(jax.tree.map(jnp.asarray, in_working_precision(Reals())), domain.shape, False)
            domains.append(shared)
        return Instance(
            outline=outline,
            outcomes=Outcomes.of(model.probabilities, outline.sharded),
            functions=functions,
            sources={name: ScenarioFunction.bind(f, *data, False) for name, f in model.sources.items()},
            affine=affine,
            scenario_domains=bound,
            domains=domains,
            set_blocks=blocks,
            risk=model.risk,
            limits=model.limits,
            nodes=model.nodes,
            stated=model.stated,
        )

    def borrowing(self, model: Model | None) -> Instance:
        """With the large matrices taken from `model`, or left out: a compiled function would copy them."""
        functions, data = dict(self.functions), jax.tree.leaves(model and model.scenarios)
        for name, function in self.functions.items():
            if function.large:
                leaves = dict(zip(function.program.arguments[1], data, strict=False))
                functions[name] = function._with(large={value: leaves.get(value) for value in function.large})
        return self._with(functions=functions)

    def subset(self, scenarios: Array, probabilities: Array) -> Instance:
        """Some of the scenarios, of a problem that has only root variables and common rows."""
        size = len(scenarios)
        return self._with(
            outcomes=Outcomes.of(probabilities),
            functions={name: function.subset(scenarios) for name, function in self.functions.items()},
            nodes=make_layout(ScenarioTree(np.zeros((size, 1), int)), (0,) * len(self.domains), size, True),
            stated=jnp.int32(size),
        )

    @property
    def count(self) -> int:
        return self.outcomes.groups.size

    @property
    def even_shares(self) -> Array:
        """The probabilities, had the user's scenarios been equally likely."""
        copies = xp.where(np.arange(self.count) < self.stated - 1, 1, self.count - self.stated + 1)
        return 1 / (copies.astype(float_dtype()) * self.stated.astype(float_dtype()))

    @property
    def has_auxiliaries(self) -> bool:
        """Whether some variables stand for kinks or running sums."""
        return bool(self.sources)

    @property
    def is_rooted(self) -> bool:
        """Whether all scenarios share all decisions."""
        return all(self.nodes.roots)

    @property
    def is_separable(self) -> bool:
        """Whether scenarios share nothing but decisions, not even a scalar, once thresholds are frozen."""
        return self.risk._separable and not self.limits

    def residuals(
        self,
        x: Sequence[Array],
        outputs: dict[str, Array],
        risks: list[Array],
        known: dict[str, Array] | None = None,
    ) -> dict[str, Array]:
        """Every block, given the policy by scenario, the functions' outputs and the limits' risks."""
        blocks = dict(known or {})
        if self.affine is not None and not known:
            blocks = jax.tree.map(materialise, self.affine(x))
        if "curved" in outputs:
            blocks["curved"] = outputs["curved"]
        if self.limits:
            blocks["limits"] = jnp.stack([risks[k] - limit.bound for k, limit in enumerate(self.limits)])
        for name in self.set_blocks:
            part = x[variable_of(name)]
            blocks[name] = jnp.broadcast_to(part, (len(part), self.count))
        return blocks

    def outside(self, block: str, residual: Array) -> Array:
        """`residual` less its projection on the values that the block allows."""
        if block in self.set_blocks:
            return residual - self.set_blocks[block].project(residual)
        if self.affine is not None and block in self.affine.pattern.groups:
            equality = self.affine.pattern.equality[self.affine.pattern.groups[block]]
            floor = np.where(equality, -np.inf, 0).astype(residual.dtype)[:, None]
            return at_least(residual, floor)
        return positive_part(residual)

    def violations(self, residuals: dict[str, Array]) -> dict[str, Array]:
        """By how much each row is broken."""
        return {block: abs(self.outside(block, residual)) for block, residual in residuals.items()}

    def exact(self, x: Sequence[Array], known: dict[str, Array] | None = None) -> Exact:
        """`x` is a policy by node. The affine residuals are taken from `known`, if given."""
        spread = self.nodes.spread(x)
        outputs = {name: function(spread) for name, function in self.functions.items()}
        return self.assess(spread, outputs, known)

    def assess(
        self, spread: Sequence[Array], outputs: dict[str, Array], known: dict[str, Array] | None = None
    ) -> Exact:
        """The same from a policy by scenario and the functions' outputs there."""
        measures = enumerate(limit.measure for limit in self.limits)
        risks = [measure._value(outputs[f"loss {k}"][0], self.outcomes) for k, measure in measures]
        costs = outputs["cost"][0]
        value = self.risk._value(costs, self.outcomes)[0]
        return Exact(value, costs, self.residuals(spread, outputs, risks, known))

    def row_terms(self, x: Sequence[Array]) -> dict[str, Array]:
        """`|A| |x| + |b|` for the affine blocks, at a policy by node."""
        if self.affine is None:
            return {}
        return self.affine.absolute()(self.nodes.spread([abs(part) for part in x]))

    def project(self, x: Sequence[Array]) -> list[Array]:
        return [domain.project(part) for domain, part in zip(self.domains, x, strict=True)]


def variable_of(block: str) -> int:
    return int(block.removeprefix("set "))


def has_set_blocks(model: Model) -> bool:
    """Whether some variable's sets differ within a node, and are not boxes."""
    pairs = zip(model.domains, model.nodes.slots, strict=True)
    return any(_is_random(own) and not is_box(own) and not slots.scenarios.is_trivial for own, slots in pairs)


def _is_random(domain: Set | Traced | Domain) -> bool:
    return isinstance(domain, Traced) and not domain.program.moving.isdisjoint(domain.program.outputs)


def _bind_domain(model: Model, number: int) -> Domain:
    """A variable's set in each scenario."""
    given, shape = model.domains[number], model.outline.variables[number].shape
    if isinstance(given, Domain):
        return given
    if isinstance(given, Set):
        return Domain(given, shape, False)
    if not _is_random(given):
        return Domain(given(jax.tree.map(lambda leaf: leaf[0], model.scenarios), model.params), shape, False)
    return Domain(jax.vmap(lambda xi: given(xi, model.params), out_axes=-1)(model.scenarios), shape, True)

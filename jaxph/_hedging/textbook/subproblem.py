"""The subproblems (2.16) and (3.13) of all bundles, each with its unknowns `z = (x, y)` in one column.

Each is divided by its bundle's probability. Its constraints, kinks and regrets enter by their multipliers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxph._base.aliases import AnyArray
from jaxph._base.grouping import Grouping
from jaxph._base.numerics import divide
from jaxph._base.struct import Struct, in_working_precision
from jaxph._hedging.settings import Hedging
from jaxph._hedging.state import HedgingPoint
from jaxph._hedging.textbook.bundles import BundleTable
from jaxph._hedging.textbook.thresholds import AtThresholds, prices_in, read_state, term_weights
from jaxph._lagrangian.augmented import Multipliers, Penalties, evaluate
from jaxph._lagrangian.scaling import Scaling
from jaxph._model.domains import Domain
from jaxph._model.instance import Instance
from jaxph._model.layout import Layout, Policy
from jaxph.sets import Reals


class Duals(NamedTuple):
    """The subproblems' multipliers, each with a last axis of scenarios."""

    densities: Array
    kinks: dict[str, list[Array]]
    rows: dict[str, Array]


class Expansion(NamedTuple):
    """The augmented Lagrangian at some `z`. Its gradient is the plain Lagrangian's at the next `duals`."""

    value: Array  # the expectation over the bundles, without the proximal term
    gradient: Array
    duals: Duals
    risk_weights: Array


@dataclass(frozen=True, repr=False)
class Subproblems(Struct):
    """Minimise `cost(z) + prices . z + sum(r * (z - agreed)**2) / 2`. Each column is one bundle."""

    instance: Instance
    layout: Layout
    places: list[BundleTable]  # for each stored variable
    scaling: Scaling  # in whose `mass` the scenarios of a bundle weigh the same
    mass: Array  # of each bundle
    objective_weight: AnyArray
    domains: list[Domain]
    prices: Array
    r: Array
    agreed: Array
    metric: Array  # of the scaled norm
    is_strongly_convex: Array  # whether every unknown has a proximal term

    @staticmethod
    def at(hedging: Hedging, point: HedgingPoint, objective_weight: AnyArray = 1.0) -> Subproblems:
        instance, layout, scaling = hedging.instance, hedging.settings.layout, hedging.scaling
        proximal, bundles = hedging.settings.proximal, layout.bundles
        places, mass = [proximal.places[stage] for stage in layout.stages], bundles.sum(scaling.mass)
        even = bundles.fill(mass / bundles.sum(jnp.ones_like(scaling.mass)))
        y, densities = read_state(point.multipliers.risk, instance.count)
        u = prices_in(densities, term_weights(instance.risk), bundles, scaling.mass)
        parts = zip(proximal.r, layout.totals(scaling.mass), places, strict=True)
        r = [weight * total * proximal.acts_on(own.is_shared) for weight, total, own in parts]
        r_y = proximal.r_y * proximal.acts_on(bundles.count > 1) + 0 * y
        scaling = lax.stop_gradient(scaling._with(mass=even))
        is_read = _pack(places, point.x, y, [own.is_read for own in places])

        def per_mass(x: Policy, y: Array) -> Array:
            return _pack(places, x, y * mass) / mass

        return Subproblems(
            instance=instance,
            layout=layout,
            places=places,
            scaling=scaling,
            mass=mass,
            objective_weight=jnp.asarray(objective_weight, float),
            domains=_domains(instance, layout, places, len(y)),
            prices=is_read * per_mass(point.prices, u),
            r=is_read * per_mass(r, r_y),
            is_strongly_convex=jnp.all(per_mass(r, r_y) > 0),
            agreed=_pack(places, point.x, y),
            metric=lax.stop_gradient(per_mass(scaling.metric(layout), scaling.cost**2 + 0 * y)),
        )

    @property
    def bundles(self) -> Grouping:
        return self.layout.bundles

    def pack(self, x: Policy, y: Array) -> Array:
        """From `x` by slot and `y` by bundle."""
        return _pack(self.places, x, y)

    def unpack(self, z: Array) -> tuple[Policy, Array]:
        parts = self.split(z)
        x = [own.unpack(part) for own, part in zip(self.places, parts, strict=False)]
        return x, parts[-1][:, 0] if len(parts) > len(x) else z[:0]

    def split(self, z: Array) -> list[Array]:
        """The unknowns in each of `domains`, of shape `(size, slots in a bundle, ...)`."""
        shapes: list[tuple[int, ...]] = [
            (math.prod(d.shape), len(own.table)) for d, own in zip(self.domains, self.places, strict=False)
        ]
        shapes += [(*domain.shape, 1) for domain in self.domains[len(shapes) :]]
        pieces = lax.split(z, [math.prod(shape) for shape in shapes])
        return [piece.reshape(*shape, *z.shape[1:]) for piece, shape in zip(pieces, shapes, strict=True)]

    def map(self, function: Callable[..., Any], *arrays: Array) -> Any:
        """`function(domains, *columns)` in each bundle."""
        axes = [-1 if domain.stacked else None for domain in self.domains]
        return jax.vmap(function, (axes, *(-1 for _ in arrays)), -1)(self.domains, *arrays)

    def project(self, z: Array) -> Array:
        def one(domains: list[Domain], z: Array) -> Array:
            parts = zip(domains, self.split(z), strict=True)
            return jnp.concatenate([domain.project(part).ravel() for domain, part in parts])

        return self.map(one, z)

    def uniform(self, metric: Array) -> Array:
        """With one weight for all entries of a set that is no box, so that its projection stays Euclidean."""
        parts = zip(self.domains, self.split(metric), strict=True)
        raised = (part if d.is_box else jnp.max(part, axis=0) + 0 * part for d, part in parts)
        return jnp.concatenate([part.reshape(-1, metric.shape[1]) for part in raised])

    def norm(self, z: Array) -> Array:
        return jnp.sqrt(jnp.sum(self.metric * z**2, axis=0))

    def force_norm(self, gradient: Array) -> Array:
        return self.norm(gradient / self.metric)

    def dual_units(self) -> Duals:
        """What each multiplier is divided by to give a force in scaled units."""
        scaling, chances = self.scaling, lax.stop_gradient(self.instance.outcomes.probabilities)
        kinks = {name: [scaling.cost] * len(own) for name, own in scaling.kinks.items()}
        rows = {block: scale * scaling.mass for block, scale in scaling.rows.items()}
        return Duals(scaling.cost * divide(scaling.mass, chances, 1.0), kinks, rows)

    def dual_norm(self, duals: Duals) -> Array:
        squares = jax.tree.leaves(jax.tree.map(lambda a, unit: (a / unit) ** 2, duals, self.dual_units()))
        total: Any = sum(jnp.sum(part, axis=tuple(range(part.ndim - 1))) for part in squares)
        return jnp.sqrt(self.bundles.average(total, self.scaling.mass))

    def worst_row(self, z: Array) -> Array:
        """Each bundle's largest violation of an affine row, as a share of its terms and of typical ones."""
        instance, scaling, worst = self.instance, self.scaling, jnp.zeros(self.instance.count)
        if instance.affine is not None:
            x = self.layout.spread(self.unpack(z)[0])
            terms = instance.affine.absolute()([abs(part) for part in x])
            for block, broken in instance.violations(instance.affine(x)).items():
                shares = broken / (terms[block] + scaling.entry / scaling.rows[block])
                worst = jnp.maximum(worst, jnp.max(shares, axis=0))
        return self.bundles.max(worst)

    def regret_sizes(self, penalty: Array) -> Array:
        """The penalties of the regrets, in the cost's units, for each bundle's `penalty` in scaled ones."""
        sizes = self.bundles.fill(penalty) * self.dual_units().densities * self.scaling.cost
        return sizes * jnp.ones_like(term_weights(self.instance.risk))

    def expand(self, z: Array, duals: Duals, penalty: Array, sizes: Array | None = None) -> Expansion:
        """The Lagrangian, augmented around `duals` with each bundle's `penalty`.

        Any `sizes` are the penalties of the regrets, one for each in each scenario.
        """
        instance, bundles, slots = self.instance, self.bundles, self.layout.slots
        chances, weights = instance.outcomes.probabilities, term_weights(instance.risk)

        def by_scenario(z: Array) -> tuple[Policy, Array]:
            x, y = self.unpack(z)
            return [own.scenarios.fill(part) for own, part in zip(slots, x, strict=True)], bundles.fill(y)

        (x, y), collect = jax.vjp(by_scenario, z)
        sizes = self.regret_sizes(penalty) if sizes is None else sizes
        penalty = bundles.fill(penalty)
        found = evaluate(
            instance._with(risk=AtThresholds(instance.risk, y, sizes)),
            self.scaling,
            x,
            Multipliers(duals.densities, chances, [], duals.kinks, duals.rows),
            Penalties(penalty, penalty, penalty, penalty),
            self.objective_weight,
        )
        new = found.multipliers
        on_y = self.objective_weight * weights * chances * (1 - new.risk)
        gradient = collect((found.gradient, on_y))[0] / self.mass + self.prices + self.r * (z - self.agreed)
        value = found.value + jnp.sum(self.mass * self.prices * z)
        return Expansion(value, gradient, Duals(new.risk, new.kinks, new.rows), new.weights)


def _pack(places: list[BundleTable], x: Policy, y: Array, tables: Sequence[Any] | None = None) -> Array:
    """One column per bundle. Any `tables` stand in for the numbers of `x`, and ones for those of `y`."""
    count = places[0].table.shape[1]
    parts = [own.pack(part) for own, part in zip(places, x, strict=True)]
    if tables is not None:
        parts, y = (
            [jnp.broadcast_to(t, p.shape) for t, p in zip(tables, parts, strict=True)],
            jnp.ones_like(y),
        )
    return jnp.concatenate(
        [*(part.reshape(-1, count) for part in parts), jnp.broadcast_to(y, (len(y), count))]
    )


def _domains(instance: Instance, layout: Layout, places: list[BundleTable], thresholds: int) -> list[Domain]:
    """The sets of `x` and of any `y`. Sets that are no boxes and differ within a node count as rows."""
    domains = []
    for each, shared, slots, own in zip(
        instance.scenario_domains, instance.domains, layout.slots, places, strict=True
    ):
        domain: Any = each.on_nodes(slots.scenarios) if each.is_box else shared.on_slots(slots)
        domains.append(domain._with(set=jax.tree.map(own.pack, domain.set)) if domain.stacked else domain)
    free = jax.tree.map(jnp.asarray, in_working_precision(Reals()))
    return domains + [Domain(free, (thresholds,), False)] * (thresholds > 0)

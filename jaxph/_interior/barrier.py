"""Mehrotra's predictor and corrector, with a proximal term on both sides (Friedlander and Orban, 2012).

The proximal terms make the matrix quasi-definite, so that any order of elimination will do. Where a
factorisation costs many solves, Gondzio's (1996) correctors lengthen each step. The time goes into passes
over the vectors, so the three kinds of gap are never joined, and sums are taken together.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxph._base.numerics import divide
from jaxph._interior.factor import Factors, add
from jaxph._interior.system import System, Tangent
from jaxph._model.instance import Instance

_PROXIMAL = 1e-9  # relative to the ratio of the multipliers' size to the columns'
_FIRMER, _SOFTER = 100.0, 0.5  # factors on it: after a step that rounding spoilt, and after any other
# A step stops short of a bound by this share of what it lacks of a whole step, within limits.
_CAUTION, _EDGES = 0.3, (0.97, 0.9995)
_MARGIN, _ROOM = 1.5, 0.4  # of the start: times the worst violation, and at most this share of a box
_MOST_CENTRING = 0.2
_HOLD = 0.2  # of a surprise, under which the products must not fall: the multipliers would die out
_MOST_RISE = 10.0  # of a product by the corrector, which after a very short predictor would run away
_STRETCH, _BAND = (1.5, 0.2), 10.0  # a corrector aims at `a * step + b`, and at products this near their goal
_RIGID = 1e100  # the diagonal of what does not move
_SURGE, _HALVINGS = 10.0, 6  # a step after which the residuals are this many times worse is cut back
_PRESSED = 1e-6  # a gap this small beside its price, in their typical sizes, is taken to be zero

#: For the lower bounds, the upper ones and the inequalities.
Sides = Sequence[Array]


class Point(NamedTuple):
    """A gap that does not exist is 1, and its price is 0."""

    x: Array
    y: Array
    gaps: Sides
    prices: Sides


class Fit(NamedTuple):
    """How far a point is from meeting the conditions for an optimum."""

    tangent: Tangent | None  # if that varies
    product: Array  # of the matrix and the point
    residual: Array  # relative; a step should never raise it
    gap: Array
    level: Array  # the part of that from gaps times prices
    ratio: Array  # of the multipliers' size to the columns'

    def error(self, size: Array) -> Array:
        return jnp.maximum(self.residual, self.gap / size)


class Path(NamedTuple):
    point: Point
    fit: Fit
    proximal: Array
    surprise: Array  # the part of the gap that the last step's tangent did not foresee


class _Way(NamedTuple):
    """A direction, with the changes in the products of gaps and prices that it aims at."""

    dx: Array
    dy: Array
    changes: Sides
    reach: Array  # the reciprocals of the longest primal and dual steps
    centring: Array


def _reduce(arrays: Sequence[Array], operations: Sequence[Callable[[Array, Array], Array]]) -> Array:
    """Each array under its operation, starting from 0, in one pass."""

    def combine(a: Any, b: Any) -> Any:
        return tuple(operation(u, v) for operation, u, v in zip(operations, a, b, strict=True))

    zeros = (jnp.zeros(()),) * len(arrays)
    return jnp.stack(lax.reduce(tuple(jnp.broadcast_arrays(*arrays)), zeros, combine, (0, 1)))


def _sums(*arrays: Array) -> Array:
    return _reduce(arrays, [lax.add] * len(arrays))


def _weights(system: System) -> Sides:
    columns, rows = jnp.split(system.weights, [system.lanes.columns])
    return [
        jnp.where(m, own, 0) for m, own in zip(system.masks.paired, (columns, columns, rows), strict=True)
    ]


def set_out(system: System, instance: Instance) -> Path:
    """Start from a least-squares step, as far inside as that is large, or is outside."""
    tangent, split, lower, upper = system.tangent, system.lanes.columns, system.lower, system.upper
    (columns, rows), masks = jnp.split(jnp.sqrt(system.weights), [split]), system.masks

    def broken(x: Array) -> tuple[Array, Array]:
        """The rows' values, and the part of those that is a violation."""
        sides = _multiply(system, tangent, x, jnp.zeros_like(tangent.offsets))[split:]
        values = jnp.where(masks.active, sides + tangent.offsets, 0)
        return values, jnp.where(system.equal, values, jnp.maximum(values, 0))

    def inwards(x: Array, margin: Array) -> Array:
        room = jnp.minimum(margin * columns, _ROOM * (upper - lower))
        return jnp.where(masks.moving, jnp.clip(x, lower + room, upper - room), x)

    x = jnp.clip(system.inside if system.data else 0, lower, upper) * (columns > 0)
    factors = _factor(system, tangent, (jnp.ones(()), 1.0 * ~system.equal), (_PROXIMAL, _PROXIMAL), 0)
    x += _solve(system, factors, 0 * x, -broken(x)[1])[0]
    typical = jnp.sqrt(divide(jnp.sum(x**2), jnp.sum(columns**2 * (x != 0))))
    margin = jnp.maximum(_MARGIN * jnp.max(divide(jnp.maximum(lower - x, x - upper), columns)), typical)
    margin = jnp.where(margin > 0, margin, 1)
    # The move inside breaks rows anew, by far more if they add up many columns.
    values, violations = broken(inwards(x, margin))
    margin = jnp.maximum(margin, _MARGIN * jnp.max(divide(jnp.abs(violations), rows)))
    x = inwards(x, margin)

    sides = (x - lower, upper - x, jnp.maximum(-values, 0) + margin * rows)
    gaps = [jnp.where(m, own, 1) for m, own in zip(masks.paired, sides, strict=True)]
    price = jnp.max(divide(jnp.abs(tangent.objective), columns))
    price = jnp.where(price > 0, price, 1)
    prices = [margin * price * own / gap for own, gap in zip(_weights(system), gaps, strict=True)]
    point = Point(x, prices[2], gaps, prices)
    return Path(point, _fit(system, instance, point), jnp.full((), _PROXIMAL, float), jnp.zeros(()))


def follow(system: System, instance: Instance, path: Path, size: Array) -> Path:
    """One iteration. `size` is that of the objective, which the error is relative to."""
    (point, fit, proximal, _), curved = path, system.blueprint.curved
    (low, high, slack), (below, above, price) = point.gaps, point.prices
    bends = system.curvature(instance, point.x, point.y) if curved else 0
    diagonal, floors = (
        (below / low + above / high, divide(slack, price)),
        (proximal * fit.ratio, proximal / fit.ratio),
    )
    way = _find_way(system, path, _factor(system, fit.tangent or system.tangent, diagonal, floors, bends))
    edge = jnp.clip(1 - _CAUTION * (1 - 1 / jnp.maximum(jnp.max(way.reach), 1)), *_EDGES)
    steps = _steps(system, way.reach / edge)

    def moved(share: Array) -> Point:
        def along(own: Array, change: Array, side: int) -> Array:
            return jnp.where(share > 0, own + share * steps[side] * change, own)

        moves = list(_moves(system, point, way))
        gaps, prices = ([along(own[k], own[k + 2], k) for own in moves] for k in (0, 1))
        return Point(along(point.x, way.dx, 0), along(point.y, way.dy, 1), gaps, prices)

    def shorter(carry: tuple[Array, Fit]) -> tuple[Array, Fit]:
        """Half as far if a curved function may be at fault, and else not at all."""
        share = jnp.where(carry[0] > 1, 1, jnp.where(curved & (carry[0] > 0.5**_HALVINGS), carry[0] / 2, 0))
        return share, _fit(system, instance, moved(share))

    def is_spoilt(carry: tuple[Array, Fit]) -> Array:
        allowed = _SURGE * jnp.maximum(fit.residual, fit.error(size) / _SURGE**2)
        return (carry[0] > 1) | ((carry[0] > 0) & ~(carry[1].residual <= allowed))

    share, after = lax.while_loop(is_spoilt, shorter, (jnp.full((), 2.0), fit))
    proximal = jnp.maximum(proximal * jnp.where(share > 0, _SOFTER, _FIRMER), _PROXIMAL)
    foreseen = (1 - share * steps[0]) * (fit.gap - fit.level)
    return Path(moved(share), after, proximal, curved * jnp.maximum(after.gap - after.level - foreseen, 0))


def _multiply(system: System, tangent: Tangent, x: Array, y: Array) -> Array:
    return system.lanes.multiply(tangent.entries, jnp.concatenate([x, y]), system.places.product)


def _residuals(system: System, tangent: Tangent, product: Array, point: Point) -> tuple[Array, Array]:
    """Of the rows with their slacks, and of the gradient."""
    masks, (forces, sides) = system.masks, jnp.split(product, [system.lanes.columns])
    primal = jnp.where(masks.active, sides + tangent.offsets + masks.paired[2] * point.gaps[2], 0)
    return primal, jnp.where(masks.moving, tangent.objective + forces - point.prices[0] + point.prices[1], 0)


def _fit(system: System, instance: Instance, point: Point) -> Fit:
    (x, y, gaps, prices), curved = point, system.blueprint.curved
    tangent = system.expand(instance, x, y) if curved else system.tangent
    product = _multiply(system, tangent, x, y)
    primal, dual = _residuals(system, tangent, product, point)
    pressing = gaps[0] * prices[0] + gaps[1] * prices[1]
    columns = _sums(pressing, jnp.abs(x * dual), x**2, dual**2, prices[0] ** 2 + prices[1] ** 2)
    rows = _sums(gaps[2] * prices[2], jnp.abs(y * primal), y**2, primal**2)
    (length, slope, price), (force, violation) = jnp.sqrt(columns[2:]), jnp.sqrt(rows[2:])
    residual = jnp.maximum(divide(violation, length), divide(slope, force + price))
    level, gap = jnp.cumsum(columns[:2] + rows[:2])
    ratio = jnp.where(force > 0, divide(force, length, 1.0), 1)
    return Fit(tangent if curved else None, product, residual + 0 * gap, gap, level, ratio)


def _factor(system: System, tangent: Tangent, diagonal: Sides, floors: Any, bends: Any) -> Factors:
    lanes, masks = system.lanes, system.masks
    parts = [
        jnp.where(masks.moving, diagonal[0] + floors[0], _RIGID),
        -jnp.where(masks.active, diagonal[1] + floors[1], _RIGID),
        jnp.zeros((lanes.height - lanes.size, system.blueprint.lanes)),
    ]
    matrix = add(jnp.concatenate(parts) + bends, lanes.schedule.ends[2], tangent.entries)
    return lanes.factor(matrix, floors, system.places.factor)


def _solve(system: System, factors: Factors, columns: Array, rows: Array) -> tuple[Array, Array]:
    found = system.lanes.solve(factors, jnp.concatenate([columns, rows]), system.places.solve)
    dx, dy = jnp.split(found, [len(columns)])
    return jnp.where(system.masks.moving, dx, 0), jnp.where(system.masks.active, dy, 0)


def _moves(system: System, point: Point, way: _Way) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Each side's gaps and prices, and their changes along `way`."""
    for k, (gap, price, paired) in enumerate(zip(point.gaps, point.prices, system.masks.paired, strict=True)):
        if k < 2:
            dgap = jnp.where(paired, -way.dx if k else way.dx, 0)
            yield gap, price, dgap, (way.changes[k] - price * dgap) / gap
        else:
            yield gap, price, divide(way.changes[k] - gap * way.dy, price), jnp.where(paired, way.dy, 0)


def _steps(system: System, reach: Array) -> Array:
    """On a curved model the dual residual depends on both steps, so they are equal."""
    return 1 / jnp.maximum(jnp.full(2, jnp.max(reach)) if system.blueprint.curved else reach, 1)


def _find_way(system: System, path: Path, factors: Factors) -> _Way:
    point, fit, weights = path.point, path.fit, _weights(system)
    primal, dual = _residuals(system, fit.tangent or system.tangent, fit.product, point)
    mean = divide(fit.level, sum(jnp.sum(own) for own in weights))

    def towards(changes: Sides) -> _Way:
        columns = changes[0] / point.gaps[0] - changes[1] / point.gaps[1] - dual
        dx, dy = _solve(system, factors, columns, -primal - divide(changes[2], point.prices[2]))
        way = _Way(dx, dy, changes, jnp.zeros(2), jnp.zeros(()))
        terms = [
            (-dgap / gap, divide(-dprice, price), dgap * price, gap * dprice, dgap * dprice)
            for gap, price, dgap, dprice in _moves(system, point, way)
        ]
        operations = [lax.max] * 2 + [lax.add] * 3
        bounds = [operation(*both) for operation, *both in zip(operations, *terms[:2], strict=True)]
        found = jnp.stack([_reduce(own, operations) for own in (bounds, terms[2])])
        reach = jnp.max(found[:, :2], axis=0)
        steps = _steps(system, reach)
        after = fit.level + jnp.sum(found[:, 2:] * jnp.append(steps, jnp.prod(steps)))
        return way._replace(reach=reach, centring=jnp.clip(divide(after, fit.level) ** 3, 0, _MOST_CENTRING))

    predictor = towards([-gap * price for gap, price in zip(point.gaps, point.prices, strict=True)])
    centring = jnp.clip(_HOLD * divide(path.surprise, fit.level), predictor.centring, 1)
    goals = [centring * mean * own for own in weights]
    changes, moves = [], _moves(system, point, predictor)
    for goal, own, (gap, price, dgap, dprice) in zip(goals, weights, moves, strict=True):
        rise = jnp.minimum(-dgap * dprice, _MOST_RISE * jnp.maximum(gap * price, mean * own))
        changes.append(goal - gap * price + rise)
    if not system.blueprint.correctors:
        return towards(changes)

    def corrected(number: Array, best: _Way) -> _Way:
        """After Mehrotra's, each brings in the products that a longer step would leave far off."""
        steps = jnp.minimum(_STRETCH[0] * _steps(system, best.reach) + _STRETCH[1], 1)
        wanted = []
        for goal, own, (gap, price, dgap, dprice) in zip(
            goals, best.changes, _moves(system, point, best), strict=True
        ):
            product = (gap + steps[0] * dgap) * (price + steps[1] * dprice)
            wanted.append(
                own + jnp.maximum(jnp.clip(product, goal / _BAND, goal * _BAND) - product, -goal * _BAND)
            )
        way = towards(optax.tree.where(number == 0, changes, wanted))
        longer = jnp.sum(_steps(system, way.reach)) > jnp.sum(_steps(system, best.reach))
        return optax.tree.where(longer | (number == 0), way, best)

    return lax.fori_loop(0, 1 + system.blueprint.correctors, corrected, predictor)


def purified(system: System, path: Path) -> tuple[Array, Array]:
    """Columns and multipliers, with a column that presses on a bound put on it; and the lower prices."""
    point = path.point
    low, high = (point.gaps[k] * path.fit.ratio < _PRESSED * point.prices[k] for k in (0, 1))
    x = jnp.where(low, system.lower, jnp.where(high, system.upper, point.x))
    return jnp.concatenate([x, point.y]), point.prices[0]

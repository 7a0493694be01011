"""Mehrotra's predictor and corrector, with a proximal term on both sides (Friedlander and Orban, 2012).

The proximal terms make the matrix quasi-definite, so that any order of elimination will do.
"""

from __future__ import annotations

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
_CAUTION, _EDGES = 0.3, (0.9, 0.9995)
_MARGIN, _ROOM = 1.5, 0.4  # of the start: times the worst violation, and at most this share of a box
_MOST_CENTRING = 0.2
_RIGID = 1e100  # the diagonal of what does not move
_SURGE = 10.0  # a step after which the residuals are this many times worse is taken back
_PRESSED = 1e-6  # a gap this small beside its price, in their typical sizes, is taken to be zero


class Point(NamedTuple):
    """`gaps` and `prices` belong to the lower bounds, the upper ones and the rows, one after another."""

    x: Array
    y: Array
    gaps: Array
    prices: Array


class Path(NamedTuple):
    point: Point
    before: Point
    error: Array  # at `before`
    residual: Array  # its part that a step should never raise
    proximal: Array
    started: Array


class _Masks(NamedTuple):
    moving: Array  # columns
    active: Array  # rows
    paired: Array  # gaps
    weights: Array  # of the gaps


def _masks(system: System) -> _Masks:
    split = system.lanes.columns
    moving = (system.weights[:split] > 0) & (system.upper > system.lower)
    active = system.tangent.offsets > -jnp.inf
    paired = jnp.concatenate(
        [moving & (system.lower > -jnp.inf), moving & (system.upper < jnp.inf), active & ~system.equal]
    )
    weights = jnp.concatenate([system.weights[:split], system.weights])
    return _Masks(moving, active, paired, jnp.where(paired, weights, 0))


def _thirds(system: System, array: Array) -> list[Array]:
    return jnp.split(array, [system.lanes.columns, 2 * system.lanes.columns])


def set_out(system: System) -> Path:
    """A path whose first step is a least-squares one, from which the true start is made."""
    masks = _masks(system)
    x = jnp.clip(system.inside if system.data else jnp.zeros_like(system.inside), system.lower, system.upper)
    ones = jnp.ones_like(masks.weights)
    point = Point(
        jnp.where(system.weights[: len(x)] > 0, x, 0), jnp.zeros_like(system.tangent.offsets), ones, 0 * ones
    )
    infinite = jnp.full((), jnp.inf, float)
    return Path(point, point, infinite, infinite, jnp.full((), _PROXIMAL, float), jnp.asarray(False))


def _centre(system: System, masks: _Masks, tangent: Tangent, x: Array, residual: Array) -> Point:
    """A point with even products of gaps and prices, as far inside as `x` is large or is outside."""
    roots = jnp.sqrt(system.weights)
    columns, rows = roots[: len(x)], roots[len(x) :]
    outside = jnp.maximum(jnp.maximum(system.lower - x, x - system.upper), 0)
    beyond = divide(jnp.concatenate([outside, residual]), roots)
    typical = jnp.sqrt(divide(jnp.sum(x**2), jnp.sum(columns**2 * (x != 0))))
    margin = jnp.maximum(_MARGIN * jnp.max(beyond), typical)
    margin = jnp.where(margin > 0, margin, 1)
    price = jnp.max(divide(jnp.abs(tangent.objective), columns))
    price = jnp.where(price > 0, price, 1)
    room = jnp.minimum(margin * columns, _ROOM * (system.upper - system.lower))
    x = jnp.where(masks.moving, jnp.clip(x, system.lower + room, system.upper - room), x)
    gaps = jnp.concatenate([x - system.lower, system.upper - x, jnp.maximum(-residual, 0) + margin * rows])
    gaps = jnp.where(masks.paired, gaps, 1)
    prices = margin * price * masks.weights / gaps
    return Point(x, _thirds(system, prices)[2], gaps, prices)


class _Residuals(NamedTuple):
    rows: Array  # their values
    primal: Array  # those with their slacks
    dual: Array


def follow(system: System, instance: Instance, path: Path, size: Array) -> Path:
    """One iteration. `size` is that of the objective, which the error is relative to."""
    masks, point, curved = _masks(system), path.point, bool(system.data)
    tangent = system.expand(instance, point.x) if curved else system.tangent
    rows, primal, dual = residuals = _residuals(system, masks, tangent, point)
    length, force = jnp.linalg.norm(point.x), jnp.linalg.norm(point.y)
    residual = jnp.maximum(
        divide(jnp.linalg.norm(primal), length),
        divide(jnp.linalg.norm(dual), force + jnp.linalg.norm(point.prices)),
    )
    gap = (
        jnp.sum(point.gaps * point.prices)
        + jnp.sum(jnp.abs(point.y * primal))
        + jnp.sum(jnp.abs(point.x * dual))
    )
    error = jnp.maximum(residual, gap / size)

    ratio = jnp.where(path.started & (force > 0), divide(force, length, 1.0), 1)
    factors = _factor(system, instance, masks, tangent, path, (path.proximal * ratio, path.proximal / ratio))
    steps, way = _predict_and_correct(system, masks, factors, path, residuals)

    def opened() -> Point:
        return _centre(
            system, masks, tangent, point.x + way.x, ~system.equal * (jnp.minimum(rows, 0) + way.y)
        )

    def onward() -> Point:
        return Point(*(own + steps[k] * d for k, own, d in zip((0, 1, 0, 1), point, way, strict=True)))

    def retreat() -> Point:
        """Half way if a curved function may be at fault."""
        return optax.tree.scale(0.5, optax.tree.add(point, path.before)) if curved else path.before

    spoilt = path.started & ~(residual <= _SURGE * jnp.maximum(path.residual, path.error / _SURGE**2))
    after = lax.switch(path.started.astype(jnp.int32) + spoilt, (opened, onward, retreat))
    proximal = jnp.maximum(path.proximal * jnp.where(spoilt, 1 if curved else _FIRMER, _SOFTER), _PROXIMAL)
    here = (point, jnp.where(path.started, error, jnp.inf), jnp.where(path.started, residual, jnp.inf))
    before, error, residual = optax.tree.where(spoilt, (path.before, path.error, path.residual), here)
    return Path(after, before, error, residual, proximal, jnp.asarray(True))


def _residuals(system: System, masks: _Masks, tangent: Tangent, point: Point) -> _Residuals:
    product = system.lanes.multiply(
        tangent.entries, jnp.concatenate([point.x, point.y]), system.places.product
    )
    forces, sides = jnp.split(product, [system.lanes.columns])
    low, high, _ = _thirds(system, point.prices)
    rows = jnp.where(masks.active, sides + tangent.offsets, 0)
    slack = _thirds(system, jnp.where(masks.paired, point.gaps, 0))[2]
    return _Residuals(rows, rows + slack, jnp.where(masks.moving, tangent.objective + forces - low + high, 0))


def _factor(
    system: System,
    instance: Instance,
    masks: _Masks,
    tangent: Tangent,
    path: Path,
    floors: tuple[Array, Array],
) -> Factors:
    lanes, (x, y, gaps, prices) = system.lanes, path.point
    low, high, _ = _thirds(system, prices / gaps)
    stiffness = jnp.where(path.started, low + high, 1)
    softness = jnp.where(system.equal, 0, jnp.where(path.started, divide(_thirds(system, gaps)[2], y), 1))
    diagonal = jnp.concatenate(
        [
            jnp.where(masks.moving, stiffness + floors[0], _RIGID),
            -jnp.where(masks.active, softness + floors[1], _RIGID),
        ]
    )
    matrix = jnp.pad(diagonal, ((0, lanes.height - lanes.size), (0, 0)))
    if system.data:
        matrix += path.started * system.curvature(instance, jnp.concatenate([x, y]))
    return lanes.factor(add(matrix, lanes.schedule.ends[2], tangent.entries), floors, system.places.factor)


def _predict_and_correct(
    system: System, masks: _Masks, factors: Factors, path: Path, residuals: _Residuals
) -> tuple[Array, Point]:
    """The primal and the dual step, and their direction. The two solves compile as one."""
    (x, y, gaps, prices), (rows, primal, dual) = path.point, residuals
    level, slack = jnp.sum(gaps * prices), _thirds(system, gaps)[2]
    opening = jnp.concatenate([0 * x, -jnp.where(system.equal, rows, jnp.maximum(rows, 0))])

    def direction(carry: Any, correcting: Array) -> tuple[Any, None]:
        """Towards the products of gaps and prices that the direction before has asked for."""
        change = jnp.where(masks.paired, carry[0] - gaps * prices, 0)
        (low, high, _), own = _thirds(system, change / gaps), _thirds(system, change)[2]
        rhs = jnp.where(path.started, jnp.concatenate([low - high - dual, -primal - divide(own, y)]), opening)
        dx, dy = jnp.split(system.lanes.solve(factors, rhs, system.places.solve), [len(x)])
        dx, dy = jnp.where(masks.moving, dx, 0), jnp.where(masks.active, dy, 0)
        dgaps = jnp.where(masks.paired, jnp.concatenate([dx, -dx, divide(own - slack * dy, y)]), 0)
        dprices = jnp.where(masks.paired, ((change - prices * dgaps) / gaps).at[2 * len(x) :].set(dy), 0)

        reach = jnp.stack([jnp.max(-dgaps / gaps), jnp.max(divide(-dprices, prices))])
        edge = jnp.clip(1 - _CAUTION * (1 - 1 / jnp.maximum(jnp.max(reach), 1)), *_EDGES)
        steps = 1 / jnp.maximum(reach / jnp.where(correcting, edge, 1), 1)
        if system.data:  # the dual residual then depends on both
            steps = jnp.full(2, jnp.min(steps))
        after = jnp.sum((gaps + steps[0] * dgaps) * (prices + steps[1] * dprices))
        centring = jnp.minimum(divide(after, level) ** 3, _MOST_CENTRING)
        wanted = centring * divide(level, jnp.sum(masks.weights)) * masks.weights - dgaps * dprices
        return (wanted, steps, Point(dx, dy, dgaps, dprices)), None

    first = (0 * gaps, jnp.zeros(2), optax.tree.zeros_like(path.point))
    return lax.scan(direction, first, jnp.array([False, True]))[0][1:]


def purified(system: System, point: Point) -> tuple[Array, Array]:
    """Columns and multipliers, with a column that presses on a bound put on it; and the lower prices."""
    ratio = divide(jnp.linalg.norm(point.y), jnp.linalg.norm(point.x), 1.0)
    low, high, _ = _thirds(system, point.gaps * ratio < _PRESSED * point.prices)
    x = jnp.where(low, system.lower, jnp.where(high, system.upper, point.x))
    return jnp.concatenate([x, point.y]), _thirds(system, point.prices)[0]

"""JAX's operations on affine arrays. Those that are not linear add columns and rows to the form."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import in_jax, take, xp
from jaxph._form import atoms
from jaxph._form.form import NotCoveredError, TooLargeError
from jaxph._lowering.affine import Affine, Operand, as_data, by_entry, join
from jaxph._lowering.directions import Directions
from jaxph._lowering.epigraphs import Epigraphs, is_constant
from jaxph._lowering.uses import Uses
from jaxph._model.affinity import MOVES, is_straight
from jaxph._model.switches import SWITCHES
from jaxph._tracing.evaluation import Step, by_jax, is_float, product_layout, scatter_targets


@dataclass(frozen=True, eq=False)
class Comparison:
    """True where `margin > 0`, or elsewhere if it is `negated`. A `joined` one is made of several."""

    margin: Affine
    negated: bool = False
    joined: bool = False


#: The sign of the infinity that an operation passes on. Other nonlinear operations may absorb either.
_PASSED = dict.fromkeys(["max", "reduce_max", "cummax", "largest", "exp", "exp2", "expm1", "logaddexp"], 1)
_PASSED |= dict.fromkeys(["min", "reduce_min", "cummin"], -1)
_EVEN = ("abs", "norm", "square")


class Operations:
    def __init__(self, form: Epigraphs, traced: bool = True) -> None:
        self.form = form
        self._signs: set[Affine] = set()
        self.directions = Directions(traced)
        self._sources: dict[Step, list[np.ndarray]] = {}

    def at_start(self, value: Any) -> Any:
        """As data: the value at the form's start."""
        if isinstance(value, Comparison):
            return (self.at_start(value.margin) > 0) != value.negated
        return as_data(self.form.start(value), value.shape) if isinstance(value, Affine) else value

    def __call__(self, step: Step, args: list[Any], uses: Uses) -> list[Any]:
        name, results = step.name, step.results
        straight = name == "seam" or _is_straight(step, args)
        if not straight:
            netted = {id(arg): self.form.netted(arg) for arg in args if isinstance(arg, Affine)}
            args = [netted.get(id(arg), arg) for arg in args]
        if self.form.has_domains:
            self._watch_domains(step, args, straight)
        if Comparison in map(type, args):
            found = self._of_comparison(step, args)
        elif name in SWITCHES:
            a, b = self.form.broadcast(*args)
            negated = name in ("ge", "le")
            found = Comparison((a - b) * float(-SWITCHES[name] if negated else SWITCHES[name]), negated)
        elif not all(is_float(like.dtype) for like in results):
            found = None
        elif 0 in results[0].shape and len(results) == 1:
            found = np.zeros((1, *results[0].shape))
        else:
            found = self._of_floats(step, args, uses)
        if found is None:
            what = {"select_n": "where", "seam": "where", "convert_element_type": "a cast"}.get(name, name)
            raise NotCoveredError(f"{what.strip('_')} is applied to the decisions")
        return list(map(_simplest, found)) if isinstance(found, list) else [_simplest(found)]

    def _watch_domains(self, step: Step, args: list[Any], straight: bool) -> None:
        """Refuse an infinity that the operation might absorb, and note a domain that data might mask."""
        form, name = self.form, step.name
        confined = [arg for arg in args if isinstance(arg, Affine) and form.is_confined(arg)]
        if not confined:
            return
        even = name in _EVEN or (name == "integer_pow" and step.op.params["y"] in (2, 4))
        for arg in () if straight or even else confined:
            form.require_side(arg, _PASSED.get(name, 0))
        indices = [arg for arg in args if hasattr(arg, "dtype") and arg.dtype.kind != "f"]
        form.masks_domains |= any(in_jax(index) or len(index) > 1 for index in indices)

    def _combined(self, name: str, *args: Any) -> Comparison:
        """`and` or `or` of two tests. Where data decide the result, the margin is 1 or -1."""
        form, negated = self.form, name == "and"  # by De Morgan's law, `and` is a negated `or`
        test, other = args if isinstance(args[0], Comparison) else args[::-1]
        if not isinstance(other, Comparison):
            decided = other != negated
            sign = -1.0 if negated != test.negated else 1.0
            margin = test.margin.where(~decided) + xp.where(decided, sign, 0.0)
            return replace(test, margin=margin, joined=True)
        first, second = (each.margin if each.negated == negated else -each.margin for each in (test, other))
        return Comparison(form.maximum(first, second), negated, joined=True)

    def _of_comparison(self, step: Step, args: list[Any]) -> Any:
        (test, *pieces), op, results = args, step.op, step.results
        if op.name in ("and", "or") and results[0].dtype == bool:
            return self._combined(op.name, *args)
        if not isinstance(test, Comparison) or any(isinstance(piece, Comparison) for piece in pieces):
            return None
        if op.name in ("seam", "select_n") and len(pieces) == 2:
            first, second = pieces if test.negated else pieces[::-1]
            return self.form.switch(test.margin, first, second, only_limits=test.joined)
        if op.name == "not" and results[0].dtype == bool:
            return replace(test, negated=not test.negated)
        if op.name == "convert_element_type":
            return test
        if op.name in ("broadcast_in_dim", "reshape", "squeeze", "copy"):
            return replace(test, margin=self._move(step, [test.margin])[0])
        return None

    def _of_floats(self, step: Step, args: list[Any], uses: Uses) -> Any:
        form, name, params, a, like = self.form, step.name, step.op.params, args[0], step.results[0]
        if name in ("select_n", "seam") and (in_jax(a) or len(a) > 1):
            return self._choose(a, args[1:], like.shape)
        if name in MOVES or name == "seam":
            return self._move(step, args)
        if name in atoms.ELEMENTARY:
            return form.apply(atoms.ELEMENTARY[name], a)
        label, final = self.directions.label, step.op.outputs[0] in uses.final
        spread, b = step.op.outputs[0] in uses.spread, args[-1]
        rules: dict[str, Callable[[], Any]] = {
            "add": lambda: form.constant(a) + b,
            "add_any": lambda: form.constant(a) + b,
            "sub": lambda: form.constant(a) - b,
            "neg": lambda: -a,
            "convert_element_type": lambda: a if like.dtype.itemsize >= 4 else None,
            "custom": lambda: args[-2],  # `_unless_zero` of the cvxpy atoms, which only removes a rounding
            "mul": lambda: self._multiply(*args),
            "div": lambda: self._multiply(a, form.power(b, -1.0) if isinstance(b, Affine) else 1 / b),
            "dot_general": lambda: self._dot(step, a, b, uses),
            "reduce_sum": lambda: a.sum(params["axes"]),
            "cumsum": lambda: form.running_sum(a, params["axis"], params["reverse"], spread),
            "scatter-add": lambda: self._scatter(params, 1.0, *args),
            "scatter-sub": lambda: self._scatter(params, -1.0, *args),
            "max": lambda: form.maximum(a, b, label(*args), final),
            "min": lambda: -form.maximum(-form.constant(a), -form.constant(b), label(*args), final),
            "abs": lambda: form.absolute(a, label(a, 0.0), final),
            "reduce_max": lambda: form.reduce_max(a, params["axes"]),
            "reduce_min": lambda: -form.reduce_max(-a, params["axes"]),
            "cummax": lambda: form.running_max(a, params["axis"], params["reverse"]),
            "cummin": lambda: -form.running_max(-a, params["axis"], params["reverse"]),
            "largest": lambda: form.sum_largest(a, params["counts"]),
            "norm": lambda: form.norm(a, params["axes"], params["shape"]),
            "log": lambda: self._log(a),
            "log1p": lambda: self._log(a + 1.0),
            "exp2": lambda: form.apply(atoms.EXP, a * math.log(2)),
            "sqrt": lambda: form.power(a, 0.5),
            "rsqrt": lambda: form.power(a, -0.5),
            "cbrt": lambda: form.power(a, 1 / 3) if np.all(form.interval(a)[0] >= 0) else None,
            "integer_pow": lambda: form.power(a, float(params["y"])),
            "pow": lambda: self._power(*args),
            "logaddexp": lambda: self._log_add_exp(*form.broadcast(*args)),
            "xlogy": lambda: self._xlogy(*args),
            "sign": lambda: self._sign(a),
            "stop_gradient": lambda: a if a in self._signs else None,
        }
        found = rules[name]() if name in rules else None
        return self._by_matrix(step, args) if found is None else found

    def _sign(self, value: Affine) -> Affine:
        self._signs.add(result := self.form.atoms(atoms.SIGN, [value]))
        return result

    def _log(self, value: Any) -> Any:
        return self.form.on_positives(atoms.LOG, value) if isinstance(value, Affine) else xp.log(value)

    def _xlogy(self, a: Operand, b: Operand) -> Affine:
        """0 where `a` is 0, whatever `b` is."""
        if not isinstance(a, Affine):
            self.form.masks_domains = True
            return self._log(b).where(a != 0) * a
        zero = is_constant(a)
        if zero.any() and not in_jax(a.offset):
            zero = _simplest(a.constant().where(zero) + ~zero) == 0
            return self._multiply(a, self.form.constant(self._log(b)).where(~zero))
        return self._multiply(a, self._log(b))

    def _log_add_exp(self, a: Affine, b: Affine) -> Affine:
        base, other = (a, b) if len(a.rows) < len(b.rows) else (b, a)
        return base + self.form.apply(atoms.SOFTPLUS, other - base)

    def _multiply(self, a: Operand, b: Operand) -> Affine:
        if isinstance(a, Affine) and isinstance(b, Affine):
            return self.form.product(a, b)
        return a * b if isinstance(a, Affine) else b * a

    def _power(self, base: Operand, exponent: Operand) -> Affine | None:
        if not isinstance(exponent, Affine):
            if not in_jax(exponent) and np.ptp(exponent) == 0:
                return self.form.power(self.form.broadcast(base, exponent)[0], float(exponent.flat[0]))
            if not np.all(self.form.interval(base)[0] >= 0):
                return None
        return self.form.apply(atoms.EXP, self._multiply(exponent, self._log(base)))

    def _choose(self, which: Any, cases: Sequence[Any], shape: tuple[int, ...]) -> Affine:
        """A choice that differs by node."""
        lifted = [self.form.constant(case).broadcast(shape) for case in cases]
        first, *others = (case.where(which == number) for number, case in enumerate(lifted))
        return sum(others, first)

    def _move(self, step: Step, args: list[Any]) -> Any:
        """An operation that only copies entries."""
        op, given, shape = step.op, step.types[0], step.results[0].shape
        adds_axes = op.name == "broadcast_in_dim" and len(given.shape) < 2 and given.size == math.prod(shape)
        if adds_axes or op.name == "squeeze" or (op.name == "reshape" and op.params["dimensions"] is None):
            return [args[0].reshape(shape)]
        carried = range(len(args))[MOVES.get(op.name, slice(1, None))]
        indices = [arg for k, arg in enumerate(args) if k not in carried]
        if Affine in map(type, indices):
            return None
        if in_jax(*indices):
            return self._by_matrix(step, args)
        parts = [args[k] for k in carried]
        if indices or step not in self._sources:
            self._sources[step] = step.origins(args, carried)
        found = self._sources[step]
        if op.name == "gather" and (found[0] == given.size).any():
            filler = op.params["fill_value"]
            parts.append(np.full((1, 1), np.nan if filler is None else filler))
        whole = join(parts)
        return [whole.take(at[0, ...]) if len(at) == 1 else self.form.picked(whole, at) for at in found]

    def _scatter(self, params: Any, sign: float, array: Operand, indices: Any, updates: Operand) -> Any:
        if isinstance(indices, Affine) or in_jax(indices):
            return None
        array, updates = self.form.constant(array), self.form.constant(updates)
        targets = scatter_targets(params, array.shape, indices, updates.shape)
        sources = np.arange(updates.size)
        if len(targets) > 1:
            return array + updates.move(targets, sources, array.shape) * sign
        kept = targets[0] >= 0
        return array + updates.combine(targets[0][kept], sources[kept], None, array.shape) * sign

    def _dot(self, step: Step, a: Operand, b: Operand, uses: Uses) -> Affine:
        params, shape = step.op.params, step.results[0].shape
        for side, value in enumerate(step.op.inputs):
            if value in uses.nonzero and isinstance((b, a)[side], Affine):
                return _sparse_dot(params, a, b, uses.nonzero[value], shape)
        numbered = (operand.entries[None] if isinstance(operand, Affine) else operand for operand in (a, b))
        left, right = product_layout(params, *numbered)
        grid = (*left.shape[1:3], right.shape[3], left.shape[3])  # batch, row, column, inner
        left, right = left[:, :, :, None, :], xp.swapaxes(right, 2, 3)[:, :, None]
        if (total := math.prod(grid) * max(len(left), len(right))) > self.form.most:
            raise TooLargeError(f"a product has {total:,} terms")
        left, right = (xp.broadcast_to(operand, (len(operand), *grid)) for operand in (left, right))
        if isinstance(a, Affine) and isinstance(b, Affine):
            return self.form.product(a, b, (left[0], right[0])).sum([3]).reshape(shape)
        moving, sources, weights = (a, left, right) if isinstance(a, Affine) else (b, right, left)
        targets = np.repeat(np.arange(math.prod(shape)), grid[3])
        return moving.combine(targets, sources.ravel(), weights.reshape(len(weights), len(targets)).T, shape)

    def _by_matrix(self, step: Step, args: list[Any]) -> Any:
        """Any other linear operation, from its effect on each unit vector."""
        if not _is_straight(step, args):
            return None
        op, types, results = step.op, step.types, step.results
        moving = [k for k, arg in enumerate(args) if isinstance(arg, Affine)]
        whole, fixed = join([args[k] for k in moving]), [k for k in range(len(args)) if k not in moving]
        width = max((len(args[k]) for k in fixed), default=1)
        if (total := width * whole.size * sum(like.size for like in results)) > self.form.most:
            raise TooLargeError(f"{op.name} has {total:,} coefficients")

        def expansion(*data: Any) -> list[Any]:
            def function(flat: Any) -> list[Any]:
                parts = jnp.split(flat, np.cumsum([types[k].size for k in moving])[:-1])
                given = dict(zip(fixed, data, strict=True))
                given |= {k: part.reshape(types[k].shape) for k, part in zip(moving, parts, strict=True)}
                return op(*(given[k] for k in range(len(args))))

            origin = jnp.zeros(whole.size, types[moving[0]].dtype)
            return [*function(origin), *jax.jacfwd(function)(origin)]

        found = by_jax(expansion, [args[k] for k in fixed], [types[k] for k in fixed])

        def result(like: Any, offset: AnyArray, matrix: AnyArray) -> Affine:
            targets, sources = np.divmod(np.arange(like.size * whole.size), whole.size)
            return whole.combine(targets, sources, by_entry(matrix), like.shape) + offset

        return list(map(result, results, found, found[len(results) :]))


def _sparse_dot(params: Any, a: Operand, b: Operand, nonzero: np.ndarray, shape: tuple[int, ...]) -> Affine:
    """A product of an affine array with data, of which only the entries marked `nonzero` count."""
    moving, data = (a, b) if isinstance(a, Affine) else (b, a)
    numbered = [
        (each.entries if each is moving else np.arange(nonzero.size).reshape(nonzero.shape))[None]
        for each in (a, b)
    ]
    (left,), (right,) = product_layout(params, *numbered)
    targets = np.arange(math.prod(shape)).reshape(*left.shape[:2], right.shape[2])
    sources, factors = left, right.swapaxes(1, 2)
    if moving is a:
        targets = targets.swapaxes(1, 2)
    else:
        sources, factors = factors, sources
    batch, line, term = np.nonzero(nonzero.ravel()[factors])
    weights = take(by_entry(data), factors[batch, line, term].repeat(sources.shape[1]))
    return moving.combine(targets[batch, line].ravel(), sources[batch, :, term].ravel(), weights, shape)


def _is_straight(step: Step, args: list[Any]) -> bool:
    """Whether an operation is affine in those of its operands that are affine arrays."""
    moving = {number for number, arg in zip(step.op.inputs, args, strict=True) if type(arg) is Affine}
    return is_straight(step.op, moving, {step.op.outputs[0]: step.results[0]})


def _simplest(value: Any) -> Any:
    """As data, if no column is left in it."""
    return as_data(value.offset, value.shape) if isinstance(value, Affine) and not len(value.rows) else value

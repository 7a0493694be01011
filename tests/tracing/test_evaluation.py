"""Each NumPy rule against JAX, on every dtype and parameter that the rule claims, with edge values.

`python tests/tracing/test_evaluation.py 0 20` tries twenty seeds, also on traced operands.
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import xlogy

from jaxph._base.tree import two_stage_tree
from jaxph._form.levels import levels_of
from jaxph._lowering.interpreter import Interpreter
from jaxph._model.rewriting import expose_kinks
from jaxph._tracing.evaluation import RULES, Step, name_of, rule_for, widened
from jaxph._tracing.trace import trace

DTYPES = sorted(set().union(*(rule.dtypes for rule in RULES.values())), key=str)
FLOATS = [0.0, -0.0, 1, -1, 0.5, -0.5, 2, -2.5, 3, 0.7, 127.5, -129, 256, 2.0**31, -(2.0**63), 1e15, 1e-9]
MATRIX, NODES = (4, 6), 5
MODES = ("clip", "fill", "promise_in_bounds")


def edges(rng, dtype, shape):
    """Ordinary numbers in the first node, and more and more of the type's extremes in the others."""
    if dtype.kind == "b":
        return rng.random(shape) < 0.5
    if dtype.kind == "f":
        plain, extreme = 3 * rng.normal(size=shape), rng.choice([*FLOATS, np.inf, -np.inf, np.nan], shape)
    else:
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        plain = rng.integers(max(low, -7), 8, shape)
        extreme = rng.choice(np.array([0, 0, 1, max(low, -1), 2, low, low + 1, high, high - 1], dtype), shape)
    share = np.linspace(0, 1, shape[0]).reshape(-1, *[1] * (len(shape) - 1))
    return np.where(rng.random(shape) < share, extreme.astype(dtype), plain.astype(dtype))


def case(function, *shapes):
    """A shape alone is an operand of the dtype in question. With `int` it is an index, often out of range."""
    return function, shapes or (MATRIX,)


def pairs(function):
    return [case(function, MATRIX, MATRIX), case(function, (), MATRIX), case(function, (4, 1), (1, 6))]


def updates(kind):
    def at(mode, a, i, new):
        return getattr(a.at[i], kind)(new, mode=mode, wrap_negative_indices=False)

    def window(mode, a, i, new):
        numbers = lax.ScatterDimensionNumbers((1, 2), (), (0, 1))
        scatter = {"set": lax.scatter, "add": lax.scatter_add, "subtract": lax.scatter_sub}[kind]
        return scatter(a, i, new, numbers, mode=mode)

    found = [case(partial(at, mode), MATRIX, (int, 5), (5, 6)) for mode in MODES]
    found += [case(partial(window, mode), MATRIX, (int, 3, 2), (3, 2, 2)) for mode in MODES]
    return [*found, case(jax.vmap(partial(at, "fill")), MATRIX, (int, 4, 3), (4, 3))]


def gathers(mode):
    numbers = lax.GatherDimensionNumbers((0, 2), (), (1, 0))
    return [
        case(lambda a, i: lax.gather(a, i, numbers, (2, 3), mode=mode), MATRIX, (int, 5, 2)),
        case(lambda a, i: jnp.take_along_axis(a, i, 1, mode=mode), MATRIX, (int, 4, 3)),
        case(lambda a, i: a.at[:, i].get(mode=mode, fill_value=1), MATRIX, (int, 2, 2)),
    ]


def product(wide):
    numbers = (((2,), (0,)), ((0,), (1,)))
    return case(
        lambda a, b: lax.dot_general(a, b, numbers, preferred_element_type=wide), (2, 3, 4), (4, 2, 5)
    )


def reductions(function):
    found = [case(partial(function, axes=axes)) for axes in ((0,), (1,), (0, 1))]
    return [*found, case(partial(function, axes=(1,)), (3, 0))]


UNARY = "sqrt cbrt exp exp2 expm1 log log1p floor ceil tanh sinh cosh sin cos abs sign square neg rsqrt"
BINARY = "add sub mul div rem max min lt le gt ge eq ne"
CASES = {
    **{name: [case(getattr(lax, name))] for name in [*UNARY.split(), "logistic", "is_finite"]},
    **{name: pairs(getattr(lax, name)) for name in BINARY.split()},
    **{name: pairs(getattr(lax, f"bitwise_{name}")) for name in ("and", "or")},
    **{
        f"reduce_{n}": reductions(getattr(lax, f"reduce_{n}"))
        for n in ["sum", "prod", "max", "min", "and", "or"]
    },
    **{
        name: [case(partial(getattr(lax, name), axis=axis, reverse=not axis)) for axis in (0, 1)]
        for name in ("cumsum", "cumprod", "cummax", "cummin")
    },
    **{
        name: [*pairs(function), case(function, (6,), MATRIX), case(function, (2, 4, 6), (4, 1))]
        for name, function in (("hypot", jnp.hypot), ("xlogy", xlogy), ("logaddexp", jnp.logaddexp))
    },
    "pow": [
        *pairs(lax.pow),
        *(
            case(lambda a, n, d=d: lax.pow(a, (n % 5).astype(d)), MATRIX, (int, *MATRIX))
            for d in ("int32", "int64")
        ),
    ],
    "not": [case(lax.bitwise_not)],
    "add_any": [
        case(lambda a, b: jax.jvp(lambda c: c * c, (a,), (b,))[1] + jax.grad(lambda c: c * c * b)(a), (), ())
    ],
    "clamp": [case(lax.clamp, MATRIX, MATRIX, MATRIX), case(lax.clamp, (), MATRIX, ())],
    "copy": [case(jnp.copy)],
    "stop_gradient": [case(lax.stop_gradient)],
    "device_put": [case(jax.device_put)],
    "literal": [case(jnp.zeros_like)],
    "number": [case(lambda a: a * 0.3)],
    "iota": [case(lambda a, k=k: lax.broadcasted_iota(a.dtype, (3, 300), k)) for k in (0, 1)],
    "integer_pow": [case(partial(lax.integer_pow, y=y)) for y in (0, 2, 3, -1, -2)],
    "convert_element_type": [case(partial(lax.convert_element_type, new_dtype=new)) for new in DTYPES],
    "reshape": [case(lambda a: a.reshape(3, 8)), case(lambda a: lax.reshape(a, (3, 8), (1, 0)))],
    "squeeze": [case(jnp.squeeze, (1, 3, 1))],
    "broadcast_in_dim": [case(lambda a: lax.broadcast_in_dim(a, (4, 2, 3), (0, 2)), (4, 1))],
    "transpose": [case(lambda a: a.transpose(2, 0, 1), (2, 3, 4))],
    "rev": [case(lambda a: lax.rev(a, (1,))), case(jnp.flip)],
    "tile": [case(lambda a: jnp.tile(a, (2, 3)))],
    "slice": [
        case(lambda a: lax.slice(a, (1, 0), (4, 5), (2, 3))),
        case(lambda a: lax.slice(a, (1, 2), (1, 5))),
    ],
    "pad": [case(lambda a, b: lax.pad(a, b, [(1, -1, 2), (-2, 3, 0)]), MATRIX, ())],
    "concatenate": [case(lambda a, b: jnp.concatenate([a, b, a], 1), MATRIX, (4, 2))],
    "stack": [case(lambda a, b: jnp.stack([a, b], 1), MATRIX, MATRIX)],
    "unstack": [case(partial(jnp.unstack, axis=1))],
    "split": [case(lambda a: jnp.split(a, [1, 1, 4], 1))],
    "select_n": [
        case(lambda i, a, b: lax.select_n(i > 1, a, b), (int, *MATRIX), MATRIX, MATRIX),
        case(lambda i, a, b, c: lax.select_n(jnp.int32(i) % 3, a, b, c), (int,), MATRIX, MATRIX, MATRIX),
    ],
    "seam": [case(lambda a, b: jnp.where(a > b, a, 2 * b), MATRIX, MATRIX)],
    "dot_general": [
        case(lax.dot, MATRIX, (6, 2)),
        *map(product, (None, np.int32, np.float32, np.float64)),
        case(lambda a, b: lax.dot(a, b > 0, preferred_element_type=np.float64), MATRIX, (6,)),
    ],
    "gather": [found for mode in MODES for found in gathers(mode)],
    "dynamic_slice": [case(lambda a, i, j: lax.dynamic_slice(a, (i, j), (2, 3)), MATRIX, (int,), (int,))],
    "dynamic_update_slice": [
        case(lambda a, new, i, j: lax.dynamic_update_slice(a, new, (i, j)), MATRIX, (2, 3), (int,), (int,))
    ],
    "scatter": updates("set"),
    "scatter-add": updates("add"),
    "scatter-sub": updates("subtract"),
    "norm": [case(jnp.linalg.norm), case(partial(jnp.linalg.norm, axis=1, keepdims=True))],
    "sort": [case(partial(lax.sort, dimension=0)), case(partial(lax.sort, is_stable=False))],
    "top_k": [case(lambda a: lax.top_k(a, 4)), case(lambda a: lax.top_k(a, 2, axis=0))],
    "largest": [case(lambda a: lax.top_k(a, 3)[0])],
}
#: Sums are taken in an order that JAX leaves open, so they agree only to the rounding of their terms.
SUMS = ("reduce_sum", "cumsum", "dot_general", "scatter-add", "scatter-sub", "largest")
PRODUCTS = ("reduce_prod", "cumprod", "norm")


def operations(name, dtype, rng):
    """The operations of that name in those of its cases that take the dtype, with types and operands."""
    for function, shapes in CASES[name]:
        index = np.dtype(rng.choice([d for d in DTYPES if d.kind in "iu"]))
        given = [
            jax.ShapeDtypeStruct(*((shape[1:], index) if shape[:1] == (int,) else (shape, dtype)))
            for shape in shapes
        ]
        try:
            with jax.enable_x64(name != "number" or dtype == np.float64):
                program = trace(lambda args, f=function: f(*args), given).program
        except (TypeError, ValueError, DeprecationWarning):  # JAX refuses these dtypes, or soon will
            continue
        program = expose_kinks(program) if name in ("seam", "largest") else program
        for op in program.ops:
            if name_of(op) == name:
                types, results = ([program.types[v] for v in values] for values in (op.inputs, op.outputs))
                args = [edges(rng, like.dtype, (NODES, *like.shape)) for like in types]
                if name == "select_n" and types[0].dtype != bool:
                    args[0] %= len(args) - 1
                if name == "pow" and types[1].dtype.kind == "i":
                    args[1] = args[1] % 9 - 4
                if name in PRODUCTS and dtype.kind == "f":  # whether one overflows depends on the order
                    args = [np.where(np.isfinite(arg), np.clip(arg, -9, 9).round(2), arg) for arg in args]
                shared = rng.random(len(args)) < 0.3
                yield (
                    op,
                    types,
                    results,
                    [arg[-1:] if one else arg for arg, one in zip(args, shared, strict=True)],
                )


def expected_of(found):
    """JAX's results, node by node. All are compiled together, and none is fused with another or batched."""

    def one_node(operands):
        return [op(*args) for (op, *_), args in zip(found, operands, strict=True)]

    compiled = jax.jit(one_node)
    by_node = [compiled([[arg[k % len(arg)] for arg in args] for *_, args in found]) for k in range(NODES)]
    return jax.tree.map(lambda *parts: np.stack(parts), *by_node)


def assert_same(op, types, args, actual, expected):
    actual, note = np.broadcast_to(actual, expected.shape), f"{op.name} of {types}, {op.params}"
    assert actual.dtype == widened(expected).dtype, note
    if not jnp.issubdtype(expected.dtype, jnp.floating):
        return np.testing.assert_array_equal(actual, expected, note)
    eps, least = float(jnp.finfo(expected.dtype).eps), float(jnp.finfo(expected.dtype).tiny)
    exact = op.name in ("add", "sub", "mul", "rem", "floor", "ceil", "convert_element_type")
    slack = least
    if op.name in SUMS or name_of(op) == "logaddexp":
        sizes = [np.where(np.isfinite(arg), abs(widened(arg).astype(float)), 0) for arg in args]
        sizes = [size.reshape(len(size), -1).max(axis=1, initial=0) for size in sizes]
        terms = sizes[0] * sizes[1] if op.name == "dot_general" else np.maximum(sizes[0], sizes[-1])
        slack = 8 * eps * terms.reshape(-1, *[1] * (expected.ndim - 1))
    expected = widened(expected)
    close = np.isclose(actual, expected, 0 if exact else 200 * eps, slack, equal_nan=True)
    assert close.all(), f"{note}: {actual[~close]} is not {expected[~close]}"


@np.errstate(all="ignore")
def compare(names, seed, traced=False):
    """Gives how many operations were compared."""
    rng, found = np.random.default_rng(seed), []
    for name in names:
        own = [
            operation
            for dtype in DTYPES
            if dtype in RULES[name].dtypes
            for operation in operations(name, dtype, rng)
            if rule_for(*operation[:3])
        ]
        seen = {like.dtype for _, types, results, _ in own for like in (*types, *results)}
        assert seen == RULES[name].dtypes, f"{name} claims {RULES[name].dtypes - seen} without a case"
        newer = {"is_stable"} if name == "top_k" else set()  # older JAX does not pass it
        assert set(RULES[name].params) - newer <= {key for op, *_ in own for key in op.params} | {"axis"}
        found += own

    def by_rules(operands):
        return [
            Step(op, types, results, narrow=True).evaluate(args)
            for (op, types, results, _), args in zip(found, operands, strict=True)
        ]

    operands = [[widened(arg) for arg in args] for *_, args in found]
    actual = (jax.jit(by_rules) if traced else by_rules)(operands)
    for (op, types, _, args), *both in zip(found, actual, expected_of(found), strict=True):
        for pair in zip(*both, strict=True):
            assert_same(op, types, args, *pair)
    return len(found)


def test_every_rule_has_cases():
    assert CASES.keys() == RULES.keys()


@pytest.mark.parametrize("name", RULES)
def test_a_rule_gives_what_jax_does(name):
    assert compare([name], 0)


#: These have no rule, or none for these dtypes or parameters.
BY_JAX = {
    "apply": lambda a: a.at[0].apply(jnp.sin),
    "bfloat16": lambda a: (a.astype(jnp.bfloat16) * 3 + 0.1).astype(float),
    "bitwise_or.reduce": lambda a: jnp.bitwise_or.reduce((9 * a).astype(int)),
    "einsum of booleans": lambda a: (
        jnp.einsum("i,i", a > 0, a > -1) + jnp.dot(a > 0, a > -1, preferred_element_type=int)
    ),
    "uint64": lambda a: lax.top_k((9 * a).astype(int).astype(jnp.uint64), 2)[0].astype(float),
    "complex": lambda a: abs(jnp.fft.fft(a)),
    "keys in a loop": lambda a: lax.scan(
        lambda key, _: (jax.random.split(key)[0], jax.random.uniform(key)),
        jax.random.fold_in(jax.random.key(3), (9 * abs(a[0])).astype(int)),
        length=5,
    )[1],
}


@pytest.mark.parametrize("name", BY_JAX)
def test_the_rest_goes_to_jax_and_is_compiled_once(name, compilations):
    data, function = np.random.default_rng(0).normal(size=(3, 4)), trace(BY_JAX[name], np.zeros(4))
    run = Interpreter(levels_of(two_stage_tree(3)))
    np.testing.assert_allclose(run(function, data), jax.vmap(BY_JAX[name])(data), rtol=1e-14)
    count = len(compilations)
    run(function, data + 1)
    assert len(compilations) == count


if __name__ == "__main__":
    import conftest  # noqa: F401

    seeds = range(*map(int, sys.argv[1:3]))
    print(
        sum(compare([name], seed, seed % 2) for seed in seeds for name in RULES), "operations agree with JAX"
    )

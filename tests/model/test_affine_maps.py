"""Affine maps and data in the forms that people write them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from jax.experimental import sparse

import jaxph
from jaxph import Problem, Variable
from jaxph._hedging.linear_program import with_rows
from jaxph._model.model import build_model

A = np.eye(4) + np.diag([0.5, -1, 2], 1)
POINTS = np.array([[0.5, 1.5, 2.2, 2.9], [-0.3, 0.2, 1.1, 2.5]])


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, slope: (slope,))  # a derivative that is only a device
COO, CSR = sparse.BCOO.fromdense(A, nse=9), sparse.BCSR.fromdense(A)
MAPS = {
    "bcoo": lambda x, d: COO @ x + x @ COO,
    "bcsr": lambda x, d: (CSR @ jnp.stack([x, -x], 1))[:, 1],
    "solve": lambda x, d: jnp.linalg.solve(A, x),
    "triangular": lambda x, d: jax.scipy.linalg.solve_triangular(A, x),
    "fft": lambda x, d: jnp.fft.irfft(jnp.fft.rfft(x) * np.array([1, 0.5j, 2])) + jnp.fft.fft(x).imag,
    "moving sum": lambda x, d: lax.reduce_window(x, 0.0, lax.add, (2,), (1,), "SAME"),
    "interp": lambda x, d: jnp.interp(d, jnp.arange(4.0), x),
    "polyval": lambda x, d: jnp.polyval(x, d),
    "cond": lambda x, d: lax.cond(d[0] > 0, lambda x: 2 * x, lambda x: -x[::-1], x),
    "custom_vjp": lambda x, d: doubled(x),
}


def problem_with(function, stage=1):
    return Problem(
        cost=lambda x, d: jnp.sum((x - d) ** 2),
        constraints=lambda x, d: {"tie": jaxph.eq(function(x, d)[:2], 1.0)},
        variables=Variable(4, stage=stage),
        scenarios=POINTS,
    )


def matrices(function):
    return np.array([[function(jnp.asarray(unit), jnp.asarray(d))[:2] for unit in np.eye(4)] for d in POINTS])


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize("read", [with_rows, jax.jit(with_rows)], ids=["plain", "traced"])
def test_it_is_read_as_its_matrix(name, read):
    model, found = read(build_model(problem_with(MAPS[name]))), np.zeros((2, 4, 2))
    for kind, (rows, columns) in model.outline.pattern.places.items():
        found[:, columns, rows] = model.affine.entries[kind].T
    np.testing.assert_allclose(found, matrices(MAPS[name]), atol=1e-12)


@pytest.mark.slow
def test_all_of_them_solve():
    def function(x, d):
        return sum(own(x, d) for own in MAPS.values())

    ways = [np.linalg.lstsq(m.T, 1 - d @ m)[0] for m, d in zip(matrices(function), POINTS, strict=True)]
    np.testing.assert_allclose(jaxph.solve(problem_with(function)).x, POINTS + ways, atol=1e-3)
    in_cost = Problem(
        cost=lambda x, d: jnp.sum((function(x, d)[:2] - 1) ** 2 + 1),
        variables=Variable(4, stage=1),
        scenarios=POINTS,
    )
    np.testing.assert_allclose(jaxph.solve(in_cost).value, 2, rtol=1e-5)


def test_a_curved_function_with_its_own_derivative_is_named():
    @jax.custom_vjp
    def warped(x):
        return x**3

    warped.defvjp(lambda x: (x**3, x), lambda x, slope: (3 * x**2 * slope,))
    with pytest.raises(ValueError, match=r"not affine.*warped"):
        jaxph.solve(problem_with(lambda x, d: warped(x)))


@pytest.mark.slow
def test_an_equinox_module_as_params():
    net = eqx.nn.Sequential([eqx.nn.MLP(4, 4, 3, 1, key=jax.random.key(0)), eqx.nn.Dropout(inference=True)])

    def solved(net):
        problem = Problem(
            cost=lambda x, d, net: jnp.sum((x - net(d)) ** 2),
            variables=Variable(4),
            scenarios=POINTS,
            params=net,
        )
        return jnp.sum(jaxph.solve(problem, tol=1e-9).x ** 2)

    expected = eqx.filter_value_and_grad(lambda net: jnp.sum(jax.vmap(net)(POINTS).mean(0) ** 2))(net)
    found = eqx.filter_value_and_grad(solved)(net)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), found, expected)


FRAME = pd.DataFrame(POINTS[:, :2], columns=["gold", "oil"])


def portfolio(frame=FRAME, cost=lambda x, day: day @ x):
    return jaxph.solve(
        Problem(cost=cost, variables=Variable(2, domain=jaxph.sets.Simplex()), scenarios=frame)
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frame": FRAME.assign(Date=pd.date_range("2024", periods=2))}, r"column 'Date'.*set_index"),
        ({"frame": FRAME.assign(Date=["2024-01-01", "2024-01-02"])}, r"column 'Date'.*set_index"),
        ({"frame": FRAME.assign(oil=[1, np.nan])}, r"column 'oil'.*dropna"),
        ({"cost": lambda x, day: FRAME["oil"] @ x}, r"pandas Series.*'oil'.*to_numpy"),
        ({"cost": lambda x, day: jnp.dot(FRAME["oil"], x)}, r"pandas Series.*'oil'.*to_numpy"),
        ({"cost": lambda x, day: (x * FRAME["oil"]).sum()}, r"pandas Series.*'oil'.*to_numpy"),
        ({"cost": lambda x, day: x @ FRAME @ x}, r"pandas DataFrame.*'gold'.*to_numpy"),
    ],
)
def test_pandas_at_fault(arguments, message):
    with pytest.raises(ValueError, match=message):
        portfolio(**arguments)


@pytest.mark.slow
def test_inf_in_the_data_is_named():
    with pytest.warns(jaxph.SolveWarning, match=r"inf in column 'oil' in scenario 1.*drop"):
        portfolio(FRAME.assign(oil=[1, np.inf]))

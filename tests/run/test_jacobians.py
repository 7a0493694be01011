"""`jacfwd`, `jacrev`, and the two together."""

import closed_form
import jax
import numpy as np
import problems
import pytest

import jaxph
from jaxph import Variable, sets

THETA = np.array([2.0, 0.5])


@pytest.mark.parametrize("jacobian", [pytest.param(jax.jacfwd, marks=pytest.mark.slow), jax.jacrev])
def test_first_derivatives(jacobian):
    np.testing.assert_allclose(
        jacobian(closed_form.solved)(THETA), jacobian(closed_form.exact)(THETA), atol=1e-4
    )


@pytest.mark.parametrize(
    "second",
    [
        jax.hessian,
        *(pytest.param(lambda f, d=d: d(d(f)), marks=pytest.mark.slow) for d in (jax.jacrev, jax.jacfwd)),
    ],
)
def test_second_derivatives_of_the_value(second):
    found = second(lambda theta: jaxph.solve(closed_form.problem(theta)).value)(THETA)
    np.testing.assert_allclose(found, second(lambda theta: closed_form.exact(theta)[0])(THETA), atol=1e-4)


@pytest.mark.slow
def test_second_derivatives_with_a_moving_set_and_scenarios_at_the_threshold():
    def make(theta):
        variables = Variable(4, domain=sets.Budget(0, 0.3 + theta[0], 1))
        return problems.portfolio(
            cost=lambda x, r, ops: -(r @ x) + 2 * ops.sum(x**2) + theta[1] * x[1], variables=variables
        )

    found = jax.hessian(lambda theta: jaxph.solve(make(theta).problem(), tol=1e-9).value)(np.zeros(2))
    steps = 1e-3 * np.eye(2)
    value = lambda theta: make(theta).reference().value  # noqa: E731
    expected = [
        [(value(a + b) - value(a - b) - value(b - a) + value(-a - b)) / 4e-6 for a in steps] for b in steps
    ]
    assert np.abs(expected).max() > 0.1
    np.testing.assert_allclose(found, expected, atol=1e-3)

"""The interior-point method under `jit`, `vmap` and `grad`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxph
from jaxph import InteriorPoint, Method, Problem, Status, Variable, leq, sets


def capped(price, cap):
    """Buy up to `cap` of something, or at most 1, at this price."""
    return Problem(
        cost=lambda x, xi: price * x + 1,
        constraints=lambda x, xi: {"cap": leq(x, cap)},
        variables=Variable(domain=sets.Box(0, 1)),
        scenarios=[0.0],
    )


def test_a_float32_batch_is_exact_and_a_bad_member_spoils_nothing(float32):
    def decision(cap):
        solution = jaxph.solve(capped(-1.0, cap), InteriorPoint())
        return jnp.where(solution.converged, solution.x, 0), solution

    slopes, found = jax.jit(jax.vmap(jax.grad(decision, has_aux=True)))(jnp.array([0.25, -1, 3]))
    assert found.x.dtype == np.float32 and not jax.config.jax_enable_x64
    np.testing.assert_array_equal(found.status, [Status.OPTIMAL, Status.INFEASIBLE, Status.OPTIMAL])
    np.testing.assert_array_equal(found.method, Method.INTERIOR_POINT)
    np.testing.assert_array_equal(found.x[::2], [0.25, 1])
    np.testing.assert_allclose(slopes, [1, 0, 0], atol=1e-6)


@pytest.mark.slow
def test_gradient_smoothing_gives_the_central_paths_derivative():
    price, smoothing = 0.3, 0.05

    def decision(price):
        problem = capped(price, 0).replace(constraints=None)
        return jaxph.solve(problem, InteriorPoint(gradient_smoothing=smoothing)).x

    # The optimum is 1, and two bounds share the gap. The barrier is stationary where its slope is the price.
    product = smoothing / 2
    centre = brentq(lambda x: price - product / x + product / (1 - x), 1e-9, 1 - 1e-9)
    x, slope = jax.jit(jax.value_and_grad(decision))(price)
    assert x == 0
    assert slope == pytest.approx(-1 / (product / centre**2 + product / (1 - centre) ** 2), rel=1e-4)

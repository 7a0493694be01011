"""A problem solved by hand, for the tests of JAX's transformations.

With `theta = (shift, cap)`: minimise CVaR(0.3) of `(x - xi)**2 + (z - shift * cap)**2` over
`-10 <= x <= cap`, where `xi` is `shift + (-1, -1, 1, 1)`. For `cap < shift` the cap binds.
"""

import jax.numpy as jnp

import jaxph


def _cost(x, xi, params):
    return (x[0] - xi) ** 2 + (x[1] - params[0] * params[1]) ** 2


def _constraints(x, xi, params):
    return {"cap": jaxph.leq(x[0], params[1]), "floor": jaxph.geq(x[0], -10)}


def problem(theta):
    return jaxph.Problem(
        cost=_cost,
        constraints=_constraints,
        variables=jaxph.Variable(2),
        scenarios=theta[0] + jnp.array([-1.0, -1, 1, 1]),
        params=theta,
        risk=jaxph.risk.CVaR(0.3),
    )


def exact(theta):
    """Value, x and z. With CVaR(0.3) the tail is 5/7 far points and 2/7 near ones."""
    shift, cap = theta
    return jnp.array([(5 * (shift + 1 - cap) ** 2 + 2 * (shift - 1 - cap) ** 2) / 7, cap, shift * cap])


def solved(theta):
    solution = jaxph.solve(problem(theta))
    return jnp.array([solution.value, *solution.x])

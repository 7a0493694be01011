import closed_form
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxph
from jaxph import Status

THETAS = np.array([[2.0, 0.5], [3.0, -1.0], [1.0, -20.0]])  # the last has its cap below its floor


@pytest.mark.slow
def test_jit_of_vmap_of_grad():
    found = jax.jit(jax.vmap(jax.grad(lambda theta: closed_form.solved(theta).sum())))(THETAS)
    expected = jax.vmap(jax.grad(lambda theta: closed_form.exact(theta).sum()))(THETAS)
    np.testing.assert_allclose(found[:2], expected[:2], rtol=1e-4, atol=1e-4)
    assert np.isnan(found[2]).all()


def test_each_member_has_its_status_and_a_failed_one_can_be_masked():
    def loss(thetas):
        batch = jax.vmap(lambda theta: jaxph.solve(closed_form.problem(theta)))(thetas)
        return jnp.where(batch.converged, batch.value + batch.x[:, 1], 0).sum(), batch.status

    found, statuses = jax.grad(loss, has_aux=True)(THETAS)
    assert statuses.tolist() == [Status.OPTIMAL, Status.OPTIMAL, Status.INFEASIBLE]
    expected = jax.vmap(jax.grad(lambda theta: closed_form.exact(theta)[::2].sum()))(THETAS)
    np.testing.assert_allclose(found, expected.at[2].set(0), rtol=1e-4, atol=1e-4)

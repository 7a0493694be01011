"""Every atom has cvxpy's own value, on seeded arguments from 1e-4 to 1e4 and zeros, in both precisions."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxph
from jaxph._cvxpy.atoms import _RULES, kind_of
from jaxph._cvxpy.expressions import atoms_in

MATRIX = np.array([[2.0, 1, 0, 0], [1, 2, 1, 0], [0, 1, 2, 1], [0, 0, 1, 2]])


def square(u):
    return cp.reshape(u, (2, 2), order="F")


#: Each takes two vectors of four entries, which may have either sign.
SIGNED = [
    lambda u, v: u - v / 3 + cp.sum(u) + cp.multiply(MATRIX[0], v) + MATRIX @ u[::-1] + v[[0, 0, 3, 1]],
    lambda u, v: cp.vstack([u, cp.hstack([v[:2], u[2:]])]).T,
    lambda u, v: cp.concatenate([cp.cumsum(u), cp.convolve(MATRIX[0, :2], v), cp.diag(square(u))]),
    lambda u, v: cp.diag(u) + cp.kron(MATRIX[:2, :2], square(v)) + cp.trace(square(u)),
    lambda u, v: cp.upper_tri(cp.atoms.affine.wraps.symmetric_wrap(cp.broadcast_to(u, (4, 4)))),
    lambda u, v: cp.conj(u),
    lambda u, v: cp.abs(u),
    cp.maximum,
    cp.minimum,
    lambda u, v: cp.max(square(u), axis=0),
    lambda u, v: cp.min(u),
    lambda u, v: cp.cummax(u),
    lambda u, v: cp.sum_largest(u, 3),
    lambda u, v: cp.cvar(u, 0.6),
    lambda u, v: cp.dotsort(u, np.array([1.0, 3.0])),
    *(lambda u, v, p=p: cp.norm(u, p) for p in (1, 1.5, 2, 3, 10, 30, "inf")),
    lambda u, v: cp.norm(square(u), 2, axis=1),
    lambda u, v: cp.sum_squares(u),
    lambda u, v: cp.quad_form(u, MATRIX),
    lambda u, v: cp.huber(u, 0.7),
    *(lambda u, v, p=p: cp.power(u, p) for p in (0, 1, 2, 4)),
    lambda u, v: cp.exp(u / 200),
    lambda u, v: cp.logistic(u),
    lambda u, v: cp.log_sum_exp(u),
]
#: These have a domain, which applies to variables.
NONNEGATIVE = [
    *(lambda u, v, p=p: cp.power(u, p) for p in (-2, -1, -0.5, -0.3, 0.1, 0.5, 0.9, 1.5, 3, 5)),
    *(lambda u, v, p=p: cp.pnorm(u, p) for p in (-10, -1, 0.2, 0.5)),
    lambda u, v: cp.geo_mean(u),
    lambda u, v: cp.geo_mean(u, [1, 2, 3, 40]),
    lambda u, v: cp.quad_over_lin(u, v[0]),
    lambda u, v: cp.xexp(cp.abs(u) / 200),
    lambda u, v: cp.log(u),
    lambda u, v: cp.log1p(u),
    lambda u, v: cp.entr(u),
    cp.rel_entr,
    cp.kl_div,
]
#: Of parameters alone, cvxpy takes these at either sign.
DATA = [lambda u, v, p=p: cp.power(u, p) for p in (-3, -2, -1, 3, 5)]
CASES = [
    (atom, signed, leaf)
    for leaf in (cp.Variable, cp.Parameter)
    for atoms, signed in ((SIGNED, True), (NONNEGATIVE, False))
    for atom in atoms
]
CASES += [(atom, True, cp.Parameter) for atom in DATA]


def draws(seed, signed):
    """Half have entries of one size, since those overflow or vanish together."""
    rng = np.random.default_rng(seed)
    sizes = 10 ** rng.uniform(-4, 4, (40, 2, 4))
    sizes[:20] = np.logspace(-3.7, 4, 20)[:, None, None] * rng.uniform(0.5, 1, (20, 2, 4))
    values = sizes * (rng.random(sizes.shape) > 0.1) * rng.choice([-1 if signed else 1, 1], sizes.shape)
    return np.concatenate([values, np.zeros((1, 2, 4))]).astype(np.float32).astype(float)


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")
@pytest.mark.parametrize("number", range(len(CASES)))
def test_the_value_is_cvxpys(number, precision):
    atom, signed, leaf = CASES[number]
    u, v, t, unused = leaf(4, name="u"), leaf(4, name="v"), cp.Variable(name="t"), cp.Parameter(name="unused")
    expression, values = atom(u, v), draws(number, signed)
    sign = 1 if expression.is_convex() else -1
    u.value, v.value = np.ones((2, 4))
    rows = [sign * expression <= t + t, u + v <= t + t]
    problem = jaxph.from_cvxpy(cp.Problem(cp.Minimize(t + unused), rows), scenarios={unused: [0.0]})

    def ours(pair):
        given = {"u": pair[0], "v": pair[1], "t": 0.0}
        return problem.constraints(given, {"unused": 0.0}, given)["c0"].residual

    for pair, found in zip(values, sign * np.asarray(jax.jit(jax.vmap(ours))(values)), strict=True):
        u.value, v.value = pair
        expected = np.reshape(expression.value, found.shape)
        finite = np.isfinite(expected)  # elsewhere the point is outside the domain
        cancels = atom in SIGNED[:4] or bool(
            {"kldiv", "relentr", "sumlargest", "dotsort", "logsumexp"} & kinds(expression)
        )
        rounding = 1e-5 if precision == 1e-4 else 1e-13
        noise = rounding * np.abs(pair).max() * cancels + 1e-30
        np.testing.assert_allclose(found[finite], expected[finite], rtol=rounding, atol=noise)


def kinds(expression):
    return {kind_of(own) for own in atoms_in([expression])}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_atom_is_tried():
    tried = set().union(*(kinds(atom(cp.Variable(4), cp.Variable(4))) for atom in SIGNED + NONNEGATIVE))
    assert _RULES.keys() - tried <= {"conv", "real"}  # other names of convolve and of a copy

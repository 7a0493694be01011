"""Values of the measures, and the axioms that each claims."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from scipy import optimize

import jaxph
from jaxph.risk import (
    CVaR,
    Entropic,
    EVaR,
    Expectation,
    MeanSemideviation,
    Nested,
    Regret,
    Spectral,
    WorstCase,
    value_at_risk,
)

COHERENT = {
    "expectation": Expectation,
    "cvar": lambda: CVaR(0.7),
    "mixture": lambda: 0.25 * CVaR(0.2) + CVaR(0.9) / 4 + Expectation() * 0.5,
    "spectral": lambda: Spectral.power(3),
    "evar": lambda: EVaR(0.5),
    "worst": WorstCase,
    "semideviation": lambda: MeanSemideviation(0.8),
    "nested": lambda: Nested(CVaR(0.4)),
}
CONVEX = {
    "smoothed": lambda: CVaR(0.7, smoothing=0.3),
    "entropic": lambda: Entropic(2),
    "regret": lambda: Regret(lambda t: jnp.maximum(0.2 * t, 3 * t + t**2 * (t > 0))),
    "nested entropic": lambda: Nested([Entropic(1), WorstCase()]),
}


@pytest.mark.parametrize(
    "alpha, costs, probabilities, expected",
    [
        (0.5, [1, 2, 3], None, 8 / 3),
        (0.5, [5, 4, 6, 2], [0.1, 0.2, 0.3, 0.4], 5.4),
        (0.9, range(1, 11), None, 10),
        (0.9, range(1, 1001), None, 950.5),
        (0, [1, 2, 6], None, 3),
        (0.5, [1, 3, 1e30], [0.5, 0.5, 0], 3),
    ],
)
def test_cvar_splits_atoms(alpha, costs, probabilities, expected, precision):
    assert float(CVaR(alpha)(costs, probabilities)) == pytest.approx(expected, rel=precision / 100)


def test_value_at_risk_is_the_left_end(precision):
    for count in (10, 1000, 5000):
        for tenths in range(1, 11):
            assert value_at_risk(np.arange(count, 0, -1), tenths / 10) == count * tenths // 10


def test_closed_forms():
    costs, p = np.array([3.0, -1, 0.5, 8, 100]), np.array([0.3, 0.4, 0.2, 0.1, 0])
    mean = p @ costs
    evar = optimize.minimize_scalar(
        lambda t: t * np.log(p[:4] @ np.exp(costs[:4] / t) / 0.6), bounds=(0.1, 99), options={"xatol": 1e-9}
    )
    expected = [
        (Entropic(0.5), 2 * np.log(p @ np.exp(costs / 2))),
        (Entropic(1e-9), mean),
        (Entropic(1e4), 8 + np.log(0.1) / 1e4),
        (Regret(jnp.expm1), np.log(p @ np.exp(costs))),
        (EVaR(0.4), evar.fun),
        (EVaR(0.95), 8),
        (WorstCase(), 8),
        (MeanSemideviation(0.5), mean + 0.5 * p @ np.maximum(costs - mean, 0)),
        (2 * Expectation() + 3 * WorstCase(), 2 * mean + 24),
    ]
    for measure, value in expected:
        assert float(measure(costs, p)) == pytest.approx(value, rel=1e-8)


def test_a_regret_that_becomes_infinite():
    costs = np.array([0.0, 1.0, 5.0])
    best = optimize.minimize_scalar(
        lambda y: y - np.mean(np.log(1 - costs + y)), bounds=(4.001, 9), options={"xatol": 1e-9}
    )
    assert float(Regret(lambda t: -jnp.log1p(-t))(costs)) == pytest.approx(best.fun, rel=1e-9)


@pytest.mark.parametrize(
    "make, integral",
    [
        (lambda levels: Spectral.power(3, levels=levels), lambda b: b**3),
        (lambda levels: Spectral.exponential(8, levels=levels), lambda b: np.expm1(8 * b) / np.expm1(8)),
        (
            lambda levels: Spectral(lambda b: 10.0 if b > 0.9 else 0.0, levels=levels),
            lambda b: np.maximum(10 * b - 9, 0),
        ),
        (
            lambda levels: Spectral(lambda b: 0.5 / math.sqrt(1 - b), levels=levels),
            lambda b: 1 - np.sqrt(1 - b),
        ),
    ],
)
def test_a_spectrum_is_within_its_reported_error(make, integral):
    costs = np.sort(np.random.default_rng(0).normal(size=500))
    exact = costs @ np.diff(integral(np.linspace(0, 1, 501)))
    for levels in (5, 40):
        measure = make(levels)
        assert abs(measure(costs) - exact) <= (measure.approximation_error + 1e-4) * np.ptp(costs)
    assert measure.approximation_error < 2e-3


@pytest.mark.parametrize("name", COHERENT | CONVEX)
def test_axioms(name):
    measure, rng = (COHERENT | CONVEX)[name](), np.random.default_rng(0)
    for _ in range(25):
        p, (a, b) = rng.dirichlet(np.ones(8)), np.round(rng.normal(size=(2, 8)), rng.integers(1, 9))

        def value(costs, p=p):
            return float(measure(costs, p, tree=problems.UNBALANCED))

        share, shift = rng.random(), rng.normal() * 10
        assert value(np.maximum(a, b)) >= value(a) - 1e-10
        assert value(a + shift) == pytest.approx(value(a) + shift, abs=1e-10)
        assert value(share * a + (1 - share) * b) <= share * value(a) + (1 - share) * value(b) + 1e-10
        assert value(a) >= p @ a - 1e-10
        if name in COHERENT:
            assert value(abs(shift) * a) == pytest.approx(abs(shift) * value(a), abs=1e-9)


@pytest.mark.parametrize(
    "name",
    [
        n if n in ("cvar", "nested", "entropic") else pytest.param(n, marks=pytest.mark.slow)
        for n in COHERENT | CONVEX
    ],
)
def test_risk_weights_are_the_worst_distribution(name):
    """They are a subgradient of the measure at the costs, and a distribution."""
    case = problems.tracking(risk=(COHERENT | CONVEX)[name]())
    solution, rng = jax.device_get(jaxph.solve(case.problem())), np.random.default_rng(0)
    weights = solution.risk_weights
    assert weights.min() >= -1e-9 and weights.sum() == pytest.approx(1)
    for size in np.logspace(-2, 1, 20):
        change = size * rng.normal(size=8)
        assert (
            case.risk(solution.costs + change, case.probabilities, tree=case.tree)
            >= solution.value + weights @ change - 1e-4
        )
    if name in COHERENT:
        assert weights @ solution.costs == pytest.approx(solution.value, rel=1e-5)


def test_a_measure_is_a_differentiable_pytree():
    costs = jnp.array([1.0, 4.0, 2.0, 8.0])
    np.testing.assert_allclose(jax.grad(CVaR(0.6))(costs), [0, 0.375, 0, 0.625])
    assert jax.jit(jax.grad(lambda measure: measure(costs)))(CVaR(0.6)).alpha == pytest.approx(
        0.25 * 4 / 0.4**2
    )

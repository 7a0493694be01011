"""The textbook solver's part of the iteration: (3.13) to rounding, and (3.14) for `y` and `u`."""

from __future__ import annotations

import jax.numpy as jnp
from jax import lax

from jaxph._base.grouping import Grouping
from jaxph._hedging.settings import Hedging
from jaxph._hedging.state import HedgingPoint, Iterates, OwnSolutions, Schedule
from jaxph._hedging.subproblems import Solved
from jaxph._hedging.textbook.method_of_multipliers import Minimiser, minimise_all
from jaxph._hedging.textbook.sensitivity import differentiable
from jaxph._hedging.textbook.subproblem import Duals, Subproblems
from jaxph._hedging.textbook.thresholds import prices_in, read_state, term_weights, with_prices, write_state
from jaxph._lagrangian.augmented import Multipliers

_EXACT_WORK = 10  # what an exact iteration counts as: its inner steps say nothing about a stall


def exactly(hedging: Hedging, iterates: Iterates, schedule: Schedule) -> Solved:
    """Solve the subproblems to rounding. Then update `y` and `u`, in the measure's state, by (3.14)."""
    point, bundles, mass = iterates.point, hedging.settings.layout.bundles, hedging.scaling.mass
    problems = Subproblems.at(hedging, point, schedule.objective_weight)
    found = solve_from(problems, iterates.inner.own, point)
    x_hat, y_hat = problems.unpack(found.z)

    weights, densities = term_weights(hedging.instance.risk), read_state(point.multipliers.risk, len(mass))[1]
    y = Grouping.whole(bundles.count).average(y_hat, problems.mass)
    u = prices_in(densities, weights, bundles, mass) + hedging.settings.proximal.r_y * (y_hat - y)
    u -= Grouping.whole(bundles.count).average(u, problems.mass)
    risk = write_state(
        point.multipliers.risk, y, with_prices(found.duals.densities, u, weights, bundles, mass)
    )
    multipliers = Multipliers(risk, found.risk_weights, [], found.duals.kinks, found.duals.rows)
    inner = iterates.inner._replace(own=OwnSolutions(x_hat, y_hat, found.solved))
    return Solved(x_hat, multipliers, inner, jnp.int32(_EXACT_WORK))


def solve_from(problems: Subproblems, guess: OwnSolutions, point: HedgingPoint) -> Minimiser:
    """The solutions, searched from `guess` and the multipliers of `point`, with their derivatives."""
    multipliers = point.multipliers
    duals = Duals(
        read_state(multipliers.risk, problems.instance.count)[1], multipliers.kinks, multipliers.rows
    )
    found = minimise_all(*lax.stop_gradient((problems, problems.pack(guess.x, guess.y), duals)))
    z, duals = differentiable(problems, (found.z, found.duals), found.solved)
    return found._replace(z=z, duals=duals)

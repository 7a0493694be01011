"""pandas objects that list the same labels in different orders are matched or refused, never mixed up."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxph
from jaxph import Problem, Variable, leq, risk, sets

DAYS = pd.date_range("2020-01-30", periods=4)
LOSSES = pd.DataFrame(np.arange(12.0).reshape(4, 3), DAYS, list("abc"))
FORWARD = pd.Series([1.0, 2, 3], list("abc"))
BACKWARD = FORWARD[::-1]


def problem(**changes):
    stated = {"cost": lambda x, *_: jnp.sum(x), "variables": Variable(3), "scenarios": LOSSES}
    return Problem(**stated | changes)


def within(domain):
    return {"variables": Variable(3, domain=domain)}


MIXED = {
    "bounds": lambda s: problem(**within(sets.Box(0, s))),
    "both bounds": lambda s: sets.Box(-FORWARD, s),
    "budget": lambda s: problem(**within(sets.Budget(0, s, 1))),
    "ball": lambda s: problem(**within(sets.Ball(1, s))),
    "halfspace": lambda s: problem(**within(sets.Halfspace(s, 1))),
    "params": lambda s: problem(params={"mean": s}),
    "a matrix": lambda s: problem(params=LOSSES.cov()[s.index]),
    "two params": lambda s: problem(scenarios=np.ones(2), params=(FORWARD, s)),
    "two frames": lambda s: problem(scenarios=(LOSSES, LOSSES[s.index])),
    "new params": lambda s: problem().replace(maximize=True).replace(params=s),
    "new frame": lambda s: problem(**within(sets.Box(0, FORWARD))).replace(scenarios=LOSSES[s.index]),
    "outcomes": lambda s: jaxph.trees.from_outcomes([LOSSES, LOSSES[s.index]]),
}


@pytest.mark.parametrize("name", MIXED)
def test_labels_in_another_order_are_refused(name):
    MIXED[name](FORWARD)
    with pytest.raises(ValueError, match=r"different orders \(.*reindex"):
        MIXED[name](BACKWARD)


def test_labels_inside_functions_are_checked_too():
    for call in (
        lambda: jaxph.solve(problem(constraints=lambda x, _: {"cap": leq(x, BACKWARD)})),
        lambda: jaxph.solve(problem(**within(lambda _: sets.Box(0, BACKWARD)))),
        lambda: jaxph.evaluate(problem(), BACKWARD),
    ):
        with pytest.raises(ValueError, match=r"columns of scenarios.*different orders"):
            call()


def test_frames_whose_rows_differ_in_order_are_refused():
    with pytest.raises(ValueError, match="indexes differ"):
        problem(scenarios=(LOSSES, LOSSES[::-1]))


def test_replaced_data_takes_its_labels_with_it():
    changed = problem(params=FORWARD).replace(scenarios=LOSSES[BACKWARD.index], params=BACKWARD)
    assert changed.params.tolist() == [3, 2, 1]


@pytest.mark.parametrize(
    "labels",
    [
        DAYS,
        DAYS.strftime("%Y-%m-%d"),
        DAYS.strftime("%d/%m/%Y"),
        DAYS.date,
        DAYS.to_period(),
        DAYS.tz_localize("CET"),
    ],
)
def test_probabilities_are_matched_by_date_however_it_is_written(labels):
    chances = pd.Series([0.1, 0.2, 0.3, 0.4], labels)[::-1]
    for stated in (problem(probabilities=chances), problem().replace(probabilities=chances)):
        assert stated.probabilities.tolist() == [0.1, 0.2, 0.3, 0.4]
    assert risk.Expectation()(LOSSES["a"], chances) == pytest.approx(6)

"""A plot of one entry of a variable says which."""

import matplotlib.figure
import numpy as np
import pandas as pd
import pytest

import jaxph
from jaxph import Variable, plot

TARGETS = np.array([[1.0, 10.0], [3.0, 30.0]])


def title(draw, solution, *args, **options):
    figure = matplotlib.figure.Figure()
    draw(solution, *args, ax=figure.subplots(), **options)
    return figure.axes[-1].get_ylabel()  # of the colour bar, if there is one


@pytest.mark.parametrize("draw", [plot.fan, plot.tree])
@pytest.mark.parametrize("columns", [None, ["bonds", "equity"]])
def test_the_entry_is_named(draw, columns):
    solution = jaxph.solve(
        jaxph.Problem(
            cost=lambda x, xi: ((x["hold"] - xi) ** 2).sum() + x["cash"] ** 2,
            variables={"cash": Variable(), "hold": Variable(2, stage=1)},
            scenarios=pd.DataFrame(TARGETS, columns=columns) if columns else TARGETS,
        )
    )
    first, second = columns or (0, 1)
    assert title(draw, solution, "hold") == f"hold[{first}]"
    assert title(draw, solution, "hold", entry=1) == f"hold[{second}]"
    assert title(draw, solution, "cash") == "cash"
    assert title(draw, solution) == f"cash, hold[{first}]"


@pytest.mark.parametrize("draw", [plot.fan, plot.tree])
def test_a_file_gives_the_names(draw, request):
    solution = jaxph.solve(jaxph.read_smps(request.config.rootpath / "tests" / "data" / "depot"))
    assert title(draw, solution) == "ORDER ... RUSH"
    assert title(draw, solution, "stage2", entry=1) == "SPOILED"

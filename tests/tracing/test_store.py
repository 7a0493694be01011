"""Executables are found again by their structure, and a cache that fails costs only time."""

import jax
import numpy as np
import pytest

import jaxph
from jaxph import Problem, Variable, sets
from jaxph._cli import main
from jaxph._tracing import store


def solved(power, shift):
    """The optimum is 1 at any even power."""
    jax.clear_caches()
    variable = Variable(domain=sets.Box(-9, 9))
    problem = Problem(
        cost=lambda x, xi: (x - xi) ** power, variables=variable, scenarios=shift + np.array([-1.0, 1])
    )
    solution = jaxph.solve(problem)
    assert (solution.value, solution.x) == pytest.approx((1, shift), abs=1e-3)


def test_entries_are_reused_told_apart_and_replaced_when_damaged(tmp_path, compilations):
    with store.falling_back_on(tmp_path):
        solved(2, 1.0)
        entries, before = list(tmp_path.glob("jaxph/*")), len(compilations)
        solved(2, 3.0)
        assert len(compilations) - before <= 1  # the probe for tracing
        solved(4, 3.0)
        assert len(list(tmp_path.glob("jaxph/*"))) >= 2 * len(entries) > 0
        damaged = [entry.read_bytes()[: 100 * k] for k, entry in enumerate(entries)]
        for entry, data in zip(entries, damaged, strict=True):
            entry.write_bytes(data)
        solved(2, 2.0)
        assert all(entry.stat().st_size > len(data) for entry, data in zip(entries, damaged, strict=True))


@pytest.mark.parametrize("usable", [True, False])
def test_the_command_line_keeps_a_cache_where_it_can(usable, tmp_path, monkeypatch, capsys):
    folder = tmp_path / "cache"
    if not usable:
        folder.write_text("a file, where the folder should be")
    monkeypatch.setattr("platformdirs.user_cache_path", lambda: folder)
    jax.clear_caches()
    assert main(["example", "portfolio", "--tol", "1e-3"]) == 0
    assert not capsys.readouterr().err and bool(list(tmp_path.glob("cache/jaxph/*"))) == usable
    assert jax.config.jax_compilation_cache_dir != str(folder)

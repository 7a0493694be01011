"""Several devices, several processes, and the program that a GPU would be given."""

import json
import math
import re
import socket
import subprocess
import sys

import chex
import closed_form
import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from reference import assert_optimal

import jaxph
from jaxph import ProgressiveHedging, ScenarioTree, examples, risk

MIX = risk.Expectation() + risk.CVaR(0.7)


def mesh_of(count):
    return jax.make_mesh(
        (count,), ("scenarios",), (jax.sharding.AxisType.Explicit,), devices=jax.devices()[:count]
    )


@pytest.mark.parametrize(
    "case, bundle_size",
    [
        (problems.inventory(risk=MIX), "auto"),
        (problems.portfolio(31), "auto"),
        pytest.param(problems.inventory(risk=risk.Nested(risk.CVaR(0.5))), "auto", marks=pytest.mark.slow),
        pytest.param(problems.tracking(risk=risk.EVaR(0.5) + risk.WorstCase()), 1, marks=pytest.mark.slow),
        pytest.param(
            problems.tracking(risk=risk.Spectral.power(2, levels=3) + risk.Entropic(1)),
            2,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_counts_that_do_not_divide(case, bundle_size):
    problem, solver = case.problem(), ProgressiveHedging(bundle_size=bundle_size)
    solution, expected = jaxph.solve(problem, solver, mesh=mesh_of(3)), case.reference()
    assert_optimal(solution, expected.value)
    assert len(solution.costs) == len(solution.u) == problem.num_scenarios
    chex.assert_trees_all_equal_shapes((solution.x, solution.duals), (expected.x, expected.duals))
    assert_optimal(jaxph.solve(problem, solver, mesh=mesh_of(3), warm_start=solution), expected.value)


@pytest.mark.slow
def test_gradients_on_a_mesh():
    def solved(theta):
        solution = jaxph.solve(closed_form.problem(theta), mesh=mesh_of(3))
        return solution.value + solution.x.sum()

    theta = jnp.array([2.0, 0.5])
    np.testing.assert_allclose(
        jax.jit(jax.grad(solved))(theta), jax.grad(lambda t: closed_form.exact(t).sum())(theta), rtol=1e-4
    )


def inside_loops(text):
    """The lines of a compiled program that some loop can reach."""
    bodies = {
        match[1]: match[2]
        for match in re.finditer(r"^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    }
    pending, seen = re.findall(r"(?:body|condition)=(%[\w.-]+)", text), set()
    while pending:
        name = pending.pop()
        if name in bodies and name not in seen:
            seen.add(name)
            pending += re.findall(r"%[\w.-]+", bodies[name])
    return [line for name in seen for line in bodies[name].splitlines()]


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: problems.inventory(ScenarioTree.from_branching([5, 200]), risk=MIX).problem(),
        lambda: examples.portfolio(1000, 6),
        lambda: problems.tracking(ScenarioTree.from_branching([5, 200]), risk=risk.Nested(MIX / 2)).problem(),
    ],
)
def test_only_node_sums_cross_devices(make):
    text = (
        jax.jit(lambda problem: jaxph.solve(problem, mesh=mesh_of(4)).value).lower(make()).compile().as_text()
    )
    pattern = r"= (.*?) (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("
    collectives = [match for line in inside_loops(text) if (match := re.search(pattern, line))]
    assert {match[2] for match in collectives} == {"all-reduce"}
    sizes = [
        math.prod(map(int, filter(None, shape.split(","))))
        for m in collectives
        for shape in re.findall(r"\[([\d,]*)\]", m[1])
    ]
    assert max(sizes) < 250  # a device's share of the scenarios


@pytest.mark.slow
def test_two_processes_match_one():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    script = [sys.executable, "-m", "jaxph.examples.distributed", "--days", "601"]
    shared = [*script, "--coordinator", f"127.0.0.1:{port}", "--processes", "2", "--process"]
    runs = [subprocess.Popen([*shared, str(k)], stdout=subprocess.PIPE, text=True) for k in range(2)]
    try:
        printed = [run.communicate(timeout=400)[0] for run in runs]
    finally:
        for run in runs:
            run.kill()
    assert [run.returncode for run in runs] == [0, 0]
    found = json.loads(printed[0].splitlines()[-1])

    from jaxph.examples.distributed import load_returns

    alone = jaxph.solve(examples.portfolio(2, 20).replace(scenarios=load_returns(0, 601)))
    assert found["status"] == "optimal" and found["rows_held"] == 301
    assert found["value"] == pytest.approx(float(alone.value), rel=1e-5)


def test_the_solve_and_its_gradient_lower_for_cuda(float32):
    farmer = examples.farmer().replace(risk=MIX)

    def outcome(yields):
        solution = jaxph.solve(farmer.replace(scenarios=yields))
        return solution.value + solution.x["acres"][0]

    for function in (outcome, jax.grad(outcome)):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(farmer.scenarios).mlir_module()
        assert not re.search("callback|infeed|outfeed|stablehlo.send", text)
        products = re.findall(r"stablehlo.dot_general.*", text)
        assert products and all("HIGHEST" in product for product in products)


def test_the_root_is_summed_without_a_scatter():
    text = jax.jit(jaxph.solve).lower(examples.portfolio(100, 3), ProgressiveHedging(bundle_size=1)).as_text()
    operands = re.findall(
        r"\}\) : \(tensor<\w+>, tensor<(\w+)xi32>, tensor<\w+>\)", text
    )  # the indices of each scatter
    assert "stablehlo.reduce" in text and not [shape for shape in operands if shape.startswith("100x")]


STOPPING = """
import os, signal, sys
import jax, numpy as np
port, number, path = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
address = f"127.0.0.1:{port}"
jax.distributed.initialize(address, 2, int(number), coordinator_bind_address=address)
import jaxph

def interrupt(progress):
    if number == "1" and progress.iteration == 3:
        os.kill(os.getpid(), signal.SIGINT)

problem, mesh = jaxph.examples.portfolio(200, 5), jax.sharding.Mesh(np.array(jax.devices()), ("s",))
for options in ({"callback": interrupt}, {"time_limit": 0 if number == "1" else None}):
    found = jaxph.solve(problem, mesh=mesh, tol=1e-12, checkpoint=path, **options)
    print("ended", found.status, int(found.iterations), len(jaxph.load(path).costs))
    jax.experimental.multihost_utils.sync_global_devices("read")
jax.distributed.shutdown()
"""


@pytest.mark.slow
def test_two_processes_stop_together(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    script = [sys.executable, "-W", "ignore", "-c", STOPPING, str(port)]
    runs = [
        subprocess.Popen([*script, k, tmp_path / "kept"], stdout=subprocess.PIPE, text=True) for k in "01"
    ]
    try:
        printed = [re.findall("ended (.*)", run.communicate(timeout=200)[0]) for run in runs]
    finally:
        for run in runs:
            run.kill()
    assert printed == [["INTERRUPTED 3 200", "TIME_LIMIT 1 200"]] * 2

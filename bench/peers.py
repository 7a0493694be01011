"""Other solvers, each on the formulation that suits it. Building their input is not timed."""

from __future__ import annotations

from typing import Any

import instances
import numpy as np
from isolate import Result, timed
from scipy import sparse

TOL = 1e-4


def _run_highs(highs: Any) -> Result:
    result: Result = {}
    with timed(result):
        highs.run()
    status = highs.modelStatusToString(highs.getModelStatus()).lower()
    return result | {"value": highs.getObjectiveValue(), "status": status, "exact": True}


def highs_dual(days: int, assets: int) -> Result:
    """The dual LP has a row per asset and a boxed column per day, which suits the dual simplex method."""
    import highspy

    data = instances.returns(days, assets)
    count, assets = data.shape
    matrix = sparse.csc_matrix(
        np.block([[data.T, np.ones((assets, 1))], [np.ones((1, count)), np.zeros((1, 1))]])
    )
    lp = highspy.HighsLp()
    lp.num_col_, lp.num_row_, lp.sense_ = count + 1, assets + 1, highspy.ObjSense.kMaximize
    lp.col_cost_ = np.append(np.zeros(count), 1)
    lp.col_lower_ = np.append(np.zeros(count), -np.inf)
    lp.col_upper_ = np.append(np.full(count, 1 / (1 - instances.ALPHA) / count), np.inf)
    lp.row_lower_, lp.row_upper_ = np.append(np.full(assets, -np.inf), 1), np.append(np.zeros(assets), 1)
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
    highs = highspy.Highs()
    highs.setOptionValue("presolve", "off")
    highs.passModel(lp)
    return _run_highs(highs)


def highs_brazil(branching: tuple[int, ...], nested: bool) -> Result:
    import brazil

    return _run_highs(brazil.load_highs(branching, nested))


def _read(path: str) -> Any:
    import highspy

    highs = highspy.Highs()
    highs.readModel(path)
    return highs


def highs(path: str) -> Result:
    return _run_highs(_read(path))


def _arrays(path: str) -> tuple[Any, ...]:
    """An MPS file with E and L rows: cost, constant, `A x = b`, `G x <= h` and bounds."""
    lp = _read(path).getLp()
    stored = lp.a_matrix_
    matrix = sparse.csc_matrix(
        (stored.value_, stored.index_, stored.start_), (lp.num_row_, lp.num_col_)
    ).tocsr()
    rhs = np.array(lp.row_upper_)
    equal = rhs == np.array(lp.row_lower_)
    bounds = np.array(lp.col_lower_), np.array(lp.col_upper_)
    return np.array(lp.col_cost_), lp.offset_, matrix[equal], rhs[equal], matrix[~equal], rhs[~equal], *bounds


def clarabel(path: str) -> Result:
    import clarabel

    cost, constant, a, b, g, h, lower, upper = _arrays(path)
    eye, low, high = sparse.eye(len(cost), format="csr"), np.isfinite(lower), np.isfinite(upper)
    matrix = sparse.vstack([a, g, -eye[low], eye[high]], format="csc")
    rhs = np.concatenate([b, h, -lower[low], upper[high]])
    cones = [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(len(rhs) - len(b))]
    settings, result = clarabel.DefaultSettings(), {}
    settings.tol_gap_rel = settings.tol_feas = TOL
    with timed(result):
        found = clarabel.DefaultSolver(
            sparse.csc_matrix(eye.shape), cost, matrix, rhs, cones, settings
        ).solve()
    return result | {
        "value": found.obj_val + constant,
        "status": str(found.status).lower().replace("solved", "optimal"),
    }


def clarabel_portfolio(days: int, assets: int, measure: str = "cvar") -> Result:
    import cvxpy as cp

    import jaxph

    data = instances.returns(days, assets)
    count, x, loss = len(data), cp.Variable(data.shape[1], nonneg=True), cp.Variable(len(data))
    # A hundredfold loss is of order 1, which makes Clarabel's tolerance a relative one.
    rows, losses = [cp.sum(x) == 1], -100 * data @ x

    def cvar(losses: Any, alpha: float) -> Any:
        level = cp.Variable()
        return level + cp.sum(cp.pos(losses - level)) / count / (1 - alpha)

    if measure == "spectral":
        mixture = jaxph.risk.Spectral.exponential(10, levels=10)
        objective = sum(w * cvar(loss, a) for w, a in zip(mixture.weights, mixture.alphas, strict=True))
        rows.append(losses <= loss)
    elif measure == "evar":
        level, width = cp.Variable(), cp.Variable(nonneg=True)
        rows += [cp.ExpCone(losses - level, width * np.ones(count), loss), cp.sum(loss) / count <= width]
        objective = level - width * np.log(1 - instances.ALPHA)
    elif measure == "limit":
        rows.append(cvar(losses, instances.ALPHA) <= 100 * instances.cvar_limit(data))
        objective = -100 * data.mean(axis=0) @ x
    else:
        objective = cvar(losses, instances.ALPHA)
    problem, result = cp.Problem(cp.Minimize(objective), rows), {}
    options = {"tol_gap_abs": TOL / 10, "tol_gap_rel": TOL, "tol_feas": TOL}
    conic, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts=options)
    with timed(result):
        found = chain.solve_via_data(problem, conic, solver_opts=options)
    problem.unpack_results(found, chain, inverse)
    return result | {"value": problem.value / 100, "status": problem.status}


def cvqp(days: int, assets: int) -> Result:
    import cvqp

    data, result = instances.returns(days, assets), {}
    rows = sparse.csr_matrix(np.vstack([np.ones(assets), np.eye(assets)]))
    lower, upper = np.append(1, np.zeros(assets)), np.append(1, np.full(assets, np.inf))
    limit, settings = 100 * instances.cvar_limit(data), cvqp.Settings(abstol=TOL / 10, reltol=TOL)
    cost, losses = -100 * data.mean(axis=0), -100 * data
    with timed(result):
        found = cvqp.solve(None, cost, losses, rows, lower, upper, instances.ALPHA, limit, settings=settings)
    return result | {"value": cost @ found.x / 100, "status": found.status}


def mpax(path: str) -> Result:
    """Compiled beforehand."""
    import jax
    import mpax
    from jax.experimental.sparse import BCOO

    cost, constant, a, b, g, h, lower, upper = _arrays(path)
    data = (cost, BCOO.from_scipy_sparse(a), b, BCOO.from_scipy_sparse(-g), -h, lower, upper)
    solver, result = mpax.r2HPDHG(eps_abs=TOL, eps_rel=TOL), {}
    # As arguments: XLA would spend minutes folding the data as constants.
    optimise = jax.jit(lambda *data: solver.optimize(mpax.create_lp(*data)).primal_solution)
    optimise = optimise.lower(*data).compile()
    with timed(result):
        x = np.asarray(optimise(*data))
    return result | {"value": cost @ x + constant, "status": "optimal"}


def mpi_sppy_farmer(count: int, **changes: Any) -> Any:
    """One process, `r = 1`, and subproblems solved by HiGHS."""
    import pyomo.environ as pyo
    from mpisppy.opt.ph import PH
    from mpisppy.utils import sputils

    table = instances.yields(count)

    def scenario(name: str) -> Any:
        own, model = table[int(name[4:])], pyo.ConcreteModel()
        model.acres, model.buy = (pyo.Var(range(n), bounds=(0, high)) for n, high in ((3, 500), (2, None)))
        model.sell = pyo.Var(range(4), bounds=lambda _, k: (0, 6000 if k == 2 else None))
        model.rows = pyo.ConstraintList()
        model.rows.add(sum(model.acres.values()) <= 500)
        for k, need in enumerate((200, 240)):
            model.rows.add(own[k] * model.acres[k] + model.buy[k] - model.sell[k] >= need)
        model.rows.add(model.sell[2] + model.sell[3] <= own[2] * model.acres[2])
        prices = ((150, 230, 260), model.acres), ((238, 210), model.buy), ((-170, -150, -36, -10), model.sell)
        planting, *recourse = (sum(c * x[k] for k, c in enumerate(cs)) for cs, x in prices)
        model.cost = pyo.Objective(expr=planting + sum(recourse))
        sputils.attach_root_node(model, planting, [model.acres])
        model._mpisppy_probability = 1 / count
        return model

    options = {"solver_name": "highs", "PHIterLimit": 10_000, "defaultPHrho": 1, "convthresh": 500 * TOL}
    options |= dict.fromkeys(["verbose", "display_progress", "display_timing"], False)
    options |= {"iter0_solver_options": {}, "iterk_solver_options": {}}
    return PH(options | changes, [f"scen{k}" for k in range(count)], scenario)


def mpi_sppy(count: int) -> Result:
    hedging, result = mpi_sppy_farmer(count), {}
    with timed(result):
        value = hedging.ph_main()[1]
    return result | {"value": value, "status": "optimal"}


def _layer_problem(days: int, assets: int) -> tuple[Any, Any, Any]:
    import cvxpy as cp

    x, level, bonus = cp.Variable(assets, nonneg=True), cp.Variable(), cp.Parameter(assets)
    tail = level + cp.sum(cp.pos(-100 * instances.returns(days, assets) @ x - level)) / days / (
        1 - instances.ALPHA
    )
    objective = tail + 100 * instances.RIDGE * cp.sum_squares(x) - 100 * bonus @ x
    return cp.Problem(cp.Minimize(objective), [cp.sum(x) == 1]), bonus, x


def cvxpylayers(days: int, assets: int, batch: int) -> Result:
    import jax
    import jax.numpy as jnp
    from cvxpylayers.jax import CvxpyLayer

    problem, bonus, x = _layer_problem(days, assets)
    layer, result = CvxpyLayer(problem, [bonus], [x], solver_args={"solve_method": "Clarabel"}), {}
    both = jax.value_and_grad(lambda inputs: jnp.sum(layer(inputs)[0] @ jnp.linspace(-1, 1, assets)))
    inputs = jnp.asarray(instances.bonuses(batch, assets))
    both(inputs[:1])
    with timed(result):
        gradient = np.asarray(both(inputs)[1])
    return result | {"gradient": gradient, "status": "optimal"}


def true_gradient(days: int, assets: int) -> Result:
    """For the first input, by central differences of Clarabel. The Jacobian is symmetric."""
    problem, bonus, x = _layer_problem(days, assets)
    sides = []
    for sign in (1, -1):
        bonus.value = instances.bonuses(1, assets)[0] + sign * 1e-7 * np.linspace(-1, 1, assets)
        problem.solve(solver="CLARABEL", tol_gap_abs=1e-14, tol_gap_rel=1e-14, tol_feas=1e-14)
        sides.append(x.value)
    return {"gradient": (sides[0] - sides[1]) / 2e-7}

"""The `jaxph` command."""

from __future__ import annotations

import argparse
import json
import math
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import jax

import jaxph
from jaxph import examples
from jaxph._base import limits
from jaxph._base.struct import as_count
from jaxph._cli.risk_syntax import SYNTAX, parse_risk
from jaxph._io.scenarios import holds_scenarios
from jaxph._statement import display
from jaxph._statement.conflict import Conflicts
from jaxph.examples._farmer import sampled_farmer


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxph",
        description="Solve stochastic programs under risk measures.",
        epilog="Exit status: 0 optimal, 1 not solved, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"jaxph {jaxph.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    example = commands.add_parser("example", help="solve a built-in problem")
    example.add_argument("name", choices=examples.__all__)
    solve = commands.add_parser("solve", help="solve a problem in SMPS files, or in mpi-sppy's")
    solve.add_argument(
        "path", nargs="+", metavar="PATH", help="a folder, a file, the files' stem, or CORE TIME STOCH"
    )
    solve.add_argument("--relax-integers", action="store_true", help="treat integer columns as continuous")
    solve.add_argument("--maximize", action="store_true", help="for a file that does not say so itself")
    for command in (example, solve):
        add = command.add_argument
        add("--sample", type=int, metavar="N", help="draw N scenarios instead of listing all")
        add("--seed", type=int, default=0, metavar="K", help="for --sample (default 0)")
        add("--risk", metavar="MEASURE", help=f'such as "0.5*mean+0.5*cvar(0.9)"; from {SYNTAX}')
        add("--tol", type=float, metavar="T", help="relative tolerance (default 1e-6)")
        add("--method", choices=("auto", "hedging", "interior"), default="auto", help="default: the faster")
        add("--bundle-size", type=int, metavar="N", help="scenarios per subproblem (default: all)")
        add("--max-iterations", type=int, default=1_000_000, metavar="N")
        add("--time-limit", type=float, metavar="SECONDS")
        add("--checkpoint", metavar="FILE", help="save here now and then, and go on from it if it exists")
        add("--checkpoint-interval", type=float, default=60.0, metavar="SECONDS", help="default 60")
        add("--json", action="store_true", help="print one JSON object")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    as_json = "--json" in (sys.argv if arguments is None else arguments)
    conflict = Conflicts()

    def show(message: Any, *_: Any, **__: Any) -> None:
        nonlocal conflict
        conflict = getattr(message, "_conflict", None) or conflict
        _say(f"warning: {message}")

    with warnings.catch_warnings(), jax.enable_x64(True):
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        try:
            options = _parser().parse_args(arguments)
            solution = _solve(options)
        except (ValueError, OSError, MemoryError, ImportError) as error:
            _say(f"error: {str(error) or 'out of memory'}")
            if as_json:
                failure = {"status": "error", "message": str(error)}
                print(json.dumps(failure | {"value": None, "bound": None, "first_stage": {}}))
            return 2
        except KeyboardInterrupt:
            _say("interrupted before there was a solution")
            return 1
    output = json.dumps(_summary(solution, conflict)) if options.json else _text(solution, conflict)
    try:
        print(output, flush=True)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0 if solution.converged else 1


def _say(message: str) -> None:
    print("jaxph:", display.printable(" ".join(message.splitlines())), file=sys.stderr)


def _example(options: argparse.Namespace) -> jaxph.Problem:
    if options.sample is None:
        return getattr(examples, options.name)()
    count, seed = as_count(options.sample, "--sample"), as_count(options.seed, "--seed", 0)
    limits.SCENARIOS.check(count, "--sample asks for")
    if options.name == "hydro":
        raise ValueError("--sample is not for the hydro example, which has a fixed tree")
    if options.name == "farmer":
        return sampled_farmer(count, seed)
    return getattr(examples, options.name)(count, seed=seed)


def _read(options: argparse.Namespace) -> jaxph.Problem:
    if len(options.path) not in (1, 3):
        raise ValueError(f"give one PATH, or the core, time and stoch files; got {len(options.path)}")
    path = options.path[0] if len(options.path) == 1 else tuple(options.path)
    if isinstance(path, str) and holds_scenarios(path):
        if options.sample is not None:
            raise ValueError(f"--sample is for SMPS files, and {path} has a file for each scenario")
        problem = jaxph.read_scenarios(path, relax_integers=options.relax_integers)
    else:
        problem = jaxph.read_smps(
            path, sample=options.sample, seed=options.seed, relax_integers=options.relax_integers
        )
    return problem.replace(maximize=True) if options.maximize else problem


def _solver(options: argparse.Namespace) -> jaxph.ProgressiveHedging | jaxph.InteriorPoint:
    if options.method == "interior":
        if options.bundle_size is not None:
            raise ValueError("--bundle-size is for progressive hedging, and cannot go with --method interior")
        return jaxph.InteriorPoint()
    unsplit = sys.maxsize if options.method == "hedging" else "auto"
    return jaxph.ProgressiveHedging(
        bundle_size=unsplit if options.bundle_size is None else options.bundle_size
    )


def _solve(options: argparse.Namespace) -> jaxph.Solution:
    measure = None if options.risk is None else parse_risk(options.risk)
    solver = _solver(options)
    problem = _example(options) if options.command == "example" else _read(options)
    if problem._integers and not getattr(solver, "_is_default", False):
        option = "--bundle-size" if options.method == "auto" else f"--method {options.method}"
        remedy = ", or add --relax-integers" if options.command == "solve" else ""
        raise ValueError(
            f"{option} is for continuous problems, and this one has integer variables: leave it out{remedy}"
        )
    resuming = options.checkpoint is not None and os.path.isfile(options.checkpoint)
    earlier = jaxph.load(options.checkpoint) if resuming else None
    if earlier is not None:
        _say(f"going on from {options.checkpoint}")
    return jaxph.solve(
        problem if measure is None else problem.replace(risk=measure),
        solver,
        tol=options.tol,
        max_iterations=options.max_iterations,
        warm_start=earlier,
        progress=sys.stderr.isatty(),
        time_limit=options.time_limit,
        checkpoint=options.checkpoint,
        checkpoint_interval=options.checkpoint_interval,
    )


def _text(solution: jaxph.Solution, conflict: Conflicts) -> str:
    summary = display.text(*solution._tables(None))
    return f"{summary}\n\n{conflict._table(len(conflict))}" if conflict else summary


def _summary(solution: jaxph.Solution, conflict: Conflicts) -> dict[str, Any]:
    def number(value: Any) -> float | None:
        """JSON has no infinity."""
        return float(value) if math.isfinite(value) else None

    members = [member._replace(shortfall=number(member.shortfall))._asdict() for member in conflict]  # type: ignore[arg-type]
    return {
        "status": solution.status.name.lower(),
        **{name: number(getattr(solution, name)) for name in ("value", "bound", "gap", "violation")},
        "method": jaxph.Method(int(solution.method)).name.lower(),
        "iterations": int(solution.iterations),
        "scenarios": len(solution.costs),
        "first_stage": {name: number(value) for name, value in solution._first_stage().items()},
    } | ({"conflicts": members} if members else {})

"""mpi-sppy's `NAME_nonants.json`: a scenario's probability, its nodes, and their variables."""

from __future__ import annotations

import json
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxph._base import limits
from jaxph._io.text import read_lines
from jaxph._statement.display import printable

SUFFIX = "_nonants.json"
_ROUNDING = 1e-4
_MOST_LISTED = 4


class NonantNode(NamedTuple):
    name: str
    chance: float  # given its parent
    variables: list[str]


class Nonants(NamedTuple):
    path: Path
    probability: float | None  # None if all are equal
    nodes: list[NonantNode]  # from the root on

    def error(self, message: str) -> ValueError:
        return ValueError(printable(f"{self.path}: {message}"))


def read_nonants(path: Path) -> Nonants:
    blank = Nonants(path, None, [])
    text = "".join(read_lines(path, limits.FILE_BYTES)).lstrip("\ufeff").rstrip("\x1a")
    try:
        found = json.loads(text, parse_int=float)
    except (ValueError, RecursionError) as error:
        raise blank.error(f"this is not JSON ({error})") from None

    def field(parent: Any, name: str, kind: Any) -> Any:
        if not isinstance(parent, dict) or not isinstance(parent.get(name), kind):
            raise blank.error(f"{name!r} is missing, or is not what mpi-sppy writes there")
        return parent[name]

    def chance(parent: Any, name: str) -> float:
        if not 0 <= field(parent, name, float) <= 1 + _ROUNDING:
            raise blank.error(f"{name} must be a probability; got {parent[name]}")
        return float(parent[name])

    scenario, tree = field(found, "scenarioData", dict), field(found, "treeData", dict)
    # Early releases of mpi-sppy list the nodes directly.
    listed = (
        field(tree, "nodes", dict)
        if "ROOT" not in tree
        else {k: v for k, v in tree.items() if k.startswith("ROOT")}
    )
    field(listed, "ROOT", dict)
    nodes = [
        NonantNode(k, chance(listed[k], "condProb"), field(listed[k], "nonAnts", list))
        for k in sorted(listed, key=len)
    ]
    for parent, node in zip(["", *(node.name for node in nodes)], nodes, strict=False):
        if node.name.rpartition("_")[0] != parent:
            raise blank.error(f"node {node.name!r} must be named after its parent, as ROOT_0 is")
        if not all(isinstance(name, str) for name in node.variables):
            raise blank.error(f"nonAnts of node {node.name!r} must be a list of names")
    return Nonants(
        path, None if scenario.get("scenProb") == "uniform" else chance(scenario, "scenProb"), nodes
    )


def tree_of(scenarios: list[Nonants]) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities, and each scenario's node at each stage. After those that it lists, it is alone."""
    first, stages = scenarios[0], 1 + max(len(scenario.nodes) for scenario in scenarios)
    stated = np.array(
        [
            1 / len(scenarios) if scenario.probability is None else scenario.probability
            for scenario in scenarios
        ]
    )
    if abs(stated.sum() - 1) > _ROUNDING:
        usual = Counter(stated.tolist())
        odd = sorted(zip(scenarios, stated.tolist(), strict=True), key=lambda pair: usual[pair[1]])
        shown = ", ".join(f"{scenario.path.name} has {p:.6g}" for scenario, p in odd[:_MOST_LISTED])
        raise ValueError(
            printable(
                f"{first.path.parent}: the probabilities of its {len(scenarios)} scenarios sum to "
                f"{stated.sum():.6g}, not to 1. A scenario may be missing, or a scenProb wrong ({shown})"
            )
        )
    nodes, numbers = np.arange(len(scenarios) * stages).reshape(-1, stages), dict[str, int]()
    for path, scenario in zip(nodes, scenarios, strict=True):
        for stage, node in enumerate(scenario.nodes):
            path[stage] = numbers.setdefault(node.name, path[stage])
    masses = np.bincount(nodes.ravel(), stated.repeat(stages))[nodes]
    for scenario, mass in zip(scenarios, masses, strict=True):
        for node, reached, before in zip(scenario.nodes, mass, [mass[0], *mass], strict=False):
            if abs(node.chance * before - reached) > _ROUNDING * before:
                raise scenario.error(
                    f"node {node.name!r} has condProb {node.chance:.6g}, but the scenarios' probabilities "
                    f"give it {reached / before:.6g}"
                )
    return stated / stated.sum(), nodes

"""Imports point down the table in docs/architecture.md, and no modules import each other in a circle."""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jaxph").rglob("*.py")
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


GRAPH = {name: set(imports(path)) & MODULES.keys() for name, path in MODULES.items()}


def test_imports_point_down():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs" / "architecture.md").read_text(), re.MULTILINE)
    depth = {part: k for k, row in enumerate(rows) for part in re.findall(r"`(\w+)/?`", row)}

    def part(name):
        return f"{name}.__init__".split(".")[1]

    assert {part(name) for name in MODULES} == depth.keys()
    assert not [(a, b) for a, own in GRAPH.items() for b in own if depth[part(b)] < depth[part(a)]]


def test_there_is_no_cycle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(MODULES)


def test_variants_of_progressive_hedging_are_made_only_where_one_is_chosen():
    assert [name for name, path in MODULES.items() if "Variant(" in path.read_text()] == [
        "jaxph._hedging.choice"
    ]

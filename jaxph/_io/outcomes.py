"""From independent sources to scenarios: all of them, or a sample."""

from __future__ import annotations

import math

import numpy as np

from jaxph._base import limits
from jaxph._base.grouping import renumber
from jaxph._io.core import Core, Element
from jaxph._io.linear import Realisations
from jaxph._io.stoch import Source


def list_all(sources: list[Source], core: Core, stages: int) -> Realisations:
    """Every combination of outcomes. Sources revealed later vary faster."""
    for source in sources:
        if source.distribution != "DISCRETE":
            raise source.line.error(
                f"a {source.distribution} distribution must be sampled: pass sample=N (--sample N)"
            )
    count = math.prod(len(source.outcomes) for source in sources)
    if sources:
        remedy = "Pass sample=N (--sample N) to draw some"
        _check_size(sources, core, stages, count, f"{sources[0].line.path} describes", remedy)
    values: dict[Element, np.ndarray] = {}
    probabilities, run = np.ones(count), count
    nodes = np.zeros((count, stages), np.int64)
    for source in sorted(sources, key=lambda source: min(source.stages)):
        size = len(source.outcomes)
        run //= size
        picks = np.arange(count) // run % size
        values.update(zip(source.elements(), source.table(core)[picks].T, strict=True))
        probabilities *= np.array(source.probabilities)[picks]
        if size > 1:
            nodes = nodes * (size + 1) + source.nodes(stages)[picks]
    return Realisations(values, probabilities, nodes)


def draw(sources: list[Source], core: Core, stages: int, count: int, seed: int) -> Realisations:
    """Conditional sampling: each node draws its children, given what has been revealed.

    Whole paths drawn independently would part at once, and so let decisions see the future. Here the
    nodes multiply by the same factor at each stage that reveals something, to `count` at the last.
    """
    _check_size(sources, core, stages, count, "sample asks for", "Draw fewer")
    rng = np.random.default_rng(seed)
    labels = [source.nodes(stages) for source in sources]
    revealing = {t: [k for k, label in enumerate(labels) if _reveals(label, t)] for t in range(1, stages)}
    branching = [t for t in revealing if revealing[t]] or [stages - 1]
    draws: list[np.ndarray] = [np.zeros(1, np.int64) for _ in sources]
    probabilities, nodes = np.ones(1), np.zeros((1, stages), np.int64)
    for level, stage in enumerate(branching, 1):
        size = max(round(count ** (level / len(branching))), len(nodes))
        parents = np.arange(size) * len(nodes) // size
        probabilities = (probabilities / np.bincount(parents))[parents]
        draws, nodes = [drawn[parents] for drawn in draws], nodes[parents]
        history = nodes[:, stage - 1]
        for k in revealing[stage]:
            if sources[k].distribution == "DISCRETE":
                draws[k] = _redraw(rng, sources[k], labels[k][:, stage - 1], draws[k])
                seen = labels[k][draws[k], stage]
            else:
                draws[k] = rng.random(size) if sources[k].distribution == "UNIFORM" else rng.normal(size=size)
                seen = np.arange(size)
            if stage < stages - 1:  # draws with the same history are one node
                history = renumber(history * (seen.max() + 1) + seen)
        nodes[:, stage:] = history[:, None]
    nodes[:, -1] = np.arange(count)

    values: dict[Element, np.ndarray] = {}
    for source, picks in zip(sources, draws, strict=True):
        table = source.table(core)
        drawn = (
            table[picks]
            if source.distribution == "DISCRETE"
            else table[0] + np.outer(picks, table[1] - table[0])
        )
        values.update(zip(source.elements(), drawn.T, strict=True))
    return Realisations(values, probabilities, nodes)


def _check_size(
    sources: list[Source], core: Core, stages: int, count: int, subject: str, remedy: str
) -> None:
    limits.SCENARIOS.check(count, subject, remedy)
    subject = f"{subject} {count:,} scenarios, which have"
    random = sum(len(source.elements()) for source in sources)
    limits.ENTRIES.check(count * max(random, stages), subject, remedy)
    limits.DECISIONS.check(count * len(core.columns), subject, remedy)


def _reveals(labels: np.ndarray, stage: int) -> bool:
    return len(np.unique(labels[:, stage])) > len(np.unique(labels[:, stage - 1]))


def _redraw(rng: np.random.Generator, source: Source, known: np.ndarray, current: np.ndarray) -> np.ndarray:
    """For each `current` outcome, draw one of those with the same `known` label."""
    order = np.argsort(known, kind="stable")
    edges = np.concatenate([[0], np.cumsum(np.array(source.probabilities)[order])])
    first, last = (np.searchsorted(known[order], known[current], side) for side in ("left", "right"))  # type: ignore[call-overload]
    marks = edges[first] + rng.random(len(current)) * (edges[last] - edges[first])
    return order[np.clip(np.searchsorted(edges, marks, "right") - 1, first, last - 1)]

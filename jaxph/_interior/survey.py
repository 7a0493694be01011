"""Whether a model can be lifted, and if so its structure."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxph import sets
from jaxph._base.nodes import nodes_of
from jaxph._base.struct import float_dtype, is_traced, without_derivatives
from jaxph._base.tree import ScenarioTree, with_leaves
from jaxph._interior.blueprint import Blueprint, Structure
from jaxph._interior.factor import ByNode, Lanes
from jaxph._interior.frame import INEQUALITY
from jaxph._interior.measures import is_expressible
from jaxph._interior.schedule import make_schedule
from jaxph._model.affine import Known, known_constants
from jaxph._model.instance import has_set_blocks
from jaxph._model.levels import first_known
from jaxph._model.model import Model
from jaxph._model.sparsity import SHARED, TooDenseError
from jaxph._tracing.program import Program, Traced
from jaxph.risk._pathwise import Pathwise


def survey(model: Model, tree: ScenarioTree) -> Blueprint | None:
    """`None` unless the sets are polyhedral, the measures can be rows, and the factors would fit."""
    by_node = isinstance(model.risk, Pathwise)
    if by_node and tree.num_stages == 1:
        return None
    measures = [
        model.risk.measure if isinstance(model.risk, Pathwise) else model.risk,
        *(limit.measure for limit in model.limits),
    ]
    kinds = tuple(
        type(own.program.result_types() if isinstance(own, Traced) else own) for own in model.domains
    )
    polyhedral = all(
        issubclass(kind, sets.Box | sets.Simplex | sets.Budget | sets.Halfspace) for kind in kinds
    )
    if (
        float_dtype() != np.float64
        or not polyhedral
        or has_set_blocks(model)
        or not all(map(is_expressible, measures))
    ):
        return None
    nodes, firsts = _levels(tree, by_node)
    counts = tuple(map(len, firsts))
    functions = model.functions | ({} if model.affine is None else {"affine": model.affine})
    data = [None if is_traced(own) else own for own in jax.tree.leaves(without_derivatives(model.scenarios))]
    flat = len(counts) == 2 and all(model.roots) and any(_picks(own.program) for own in functions.values())
    known, indices = [], []
    for leaf, values in zip(jax.tree.leaves(model.scenarios), data, strict=True):
        if flat or by_node:
            later = np.zeros(leaf.shape, np.int8) if flat else np.ones(leaf.shape[1:], np.int8)
        else:
            later = first_known(leaf.shape[1:], values, list(nodes))
        exact = flat and values is not None and not jnp.issubdtype(leaf.dtype, jnp.floating)
        known.append(np.asarray(SHARED + later))
        indices.append(np.asarray(values) if exact else None)
    leaves, shape = jax.tree.flatten(measures)
    structure = Structure(
        outline=model.outline,
        # A price of zero is a number like any other, and must not change the structure.
        programs=tuple(
            (k, f.program, known_constants(f, 0 if k == "affine" else 2)) for k, f in functions.items()
        ),
        known=Known.of(known),
        indices=Known.of(indices),
        counts=counts,
        levels=tuple(0 if by_node else counts.index(slots.scenarios.count) for slots in model.nodes.slots),
        sets=kinds,
        free=Known.of(
            [_free(own, item.shape) for own, item in zip(model.domains, model.outline.variables, strict=True)]
        ),
        measures=(shape, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)),
        flat=flat,
        stages=tree.num_stages if by_node else 1,
        lagged=model.nodes.lagged,
    )
    return _affordable(structure)


@functools.lru_cache(maxsize=16)
def _affordable(structure: Structure) -> Blueprint | None:
    try:
        blueprint = Blueprint(structure)
    except TooDenseError:
        return None
    return blueprint if blueprint.is_useful else None


@functools.lru_cache(maxsize=4)
def lay_lanes(blueprint: Blueprint, tree: ScenarioTree) -> Lanes:
    frame, lanes = blueprint.frame, blueprint.lanes
    nodes, firsts = _levels(tree, frame.stages > 1)
    tiles, is_row = -(-blueprint.counts // lanes), frame.kinds >= INEQUALITY
    schedule, height = make_schedule(
        frame.levels, is_row, blueprint.ordering, tiles, lanes, blueprint.entries, blueprint.pairs
    )
    padded = [np.pad(own, (0, -len(own) % lanes), constant_values=-1) for own in firsts[: len(tiles)]]
    first = np.concatenate(padded).reshape(-1, lanes)
    columns = int(tiles[frame.levels[~is_row]].sum())
    by_node: Any = None
    if frame.stages > 1:
        listed: Any = nodes_of(tree)
        level = np.repeat(np.arange(len(tiles)), tiles)
        ranks: Any = nodes[listed.stages, listed.firsts]
        ranks = np.stack([ranks, ranks[listed.parents]])
        numbers = listed.paths[np.minimum(level, frame.stages - 1)[:, None], first]
        by_node = ByNode(numbers, listed.stages, ranks)
    tables: Any = Lanes(schedule, columns, height, nodes, np.maximum(first, 0), first >= 0, by_node)  # type: ignore[arg-type]
    with jax.ensure_compile_time_eval():
        return jax.device_put(
            jax.tree.map(lambda own: own if own.dtype == bool else own.astype(np.int32, copy=False), tables)
        )


@functools.lru_cache(maxsize=8)
def _levels(tree: ScenarioTree, apart: bool) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each scenario's node at each level, and each node's first. Equal stages merge unless `apart`."""
    stages = list(with_leaves(tree)._index)
    stages = stages if apart else list({int(own.max()): own for own in stages}.values())
    return np.stack(stages), [np.unique(own, return_index=True)[1] for own in stages]


def _free(domain: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Only the order of elimination depends on this, so a bound that is not at hand counts as finite."""
    lower, upper = (0, 0) if isinstance(domain, Traced) or is_traced(domain) else domain._hull()
    return np.broadcast_to(np.isinf(lower) & np.isinf(upper), shape).ravel()


@functools.lru_cache(maxsize=256)
def _picks(program: Program) -> bool:
    """Whether the scenario's data choose among values that depend on the decisions."""
    moving, random = (program.reach(program.arguments[k]) for k in (0, 1))
    return any(
        op.inputs[0] in moving and not (random - moving).isdisjoint(op.inputs[1:])
        for op in program.opened
        if op.name in ("gather", "dynamic_slice")
    )

"""The choices that progressive hedging leaves open, and a problem with those made."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import optax
from jax.sharding import NamedSharding, PartitionSpec

from jaxph._base.struct import Struct
from jaxph._lagrangian.scaling import Scaling
from jaxph._model.instance import Instance
from jaxph._model.layout import Layout, Policy

T = TypeVar("T")


@dataclass(frozen=True)
class Variant:
    """How the one iteration is set up. `choice.py` has the presets.

    Attributes:
        solve: Solves the subproblems (3.13); a function of `subproblems.py`, or the textbook's.
        adapt: Gives the penalties after a restart; one of the functions in `penalties.py`.
        dual_ratio: The multipliers' step over `r`. With `None` there is no proximal term, and each penalty
            is set by itself, as in the method of multipliers.
        copies: Whether each bundle keeps its own copy of the decisions, and its prices `w`.
        reflection: Of Halpern's acceleration; `None` for none.
        period: The fewest and the most iterations between checks.
        longest_epoch: Between restarts, as a share of the run; 0 restarts at every check.
        linear: Whether each subproblem gets a single step, which needs a linear model.
        curved: Whether the subproblem's Hessian is held.
        textbook: Whether to follow the paper to the letter, with its own `r` and norm.
    """

    solve: Callable[..., Any]
    adapt: Callable[..., Any] | None
    dual_ratio: float | None = None
    copies: bool = False
    reflection: float | None = None
    period: tuple[int, int] = (1, 1)
    longest_epoch: float = 0.0
    linear: bool = False
    curved: bool = False
    textbook: bool = False

    @property
    def proximal(self) -> bool:
        return self.dual_ratio is not None


class HessianCost(NamedTuple):
    """What a Hessian costs, and how long the first is put off, both counted in gradients."""

    each: int = 0
    delay: int = 0  # the plain steps that go before the first


@dataclass(frozen=True, repr=False)
class Settings(Struct):
    """A variant with the user's options. `layout` has the bundles."""

    _static = ("variant", "optimizer", "mesh", "hessian")
    variant: Variant
    layout: Layout
    r: Any  # None to adapt it
    optimizer: optax.GradientTransformation | None
    mesh: jax.sharding.Mesh | None
    hessian: HessianCost
    proximal: Any = None  # in the textbook variant, a `Proximal`; `r` is then that of its thresholds


@dataclass(frozen=True, repr=False)
class Hedging(Struct):
    """All that stays the same from one iteration to the next."""

    settings: Settings
    instance: Instance
    scaling: Scaling
    inside: Policy  # a policy by node, off the boundary of the sets

    @property
    def variant(self) -> Variant:
        return self.settings.variant

    def shard(self, tree: T) -> T:
        """Shard the arrays of `tree` whose last axis is the scenarios, and replicate the others."""
        mesh, count = self.settings.mesh, self.instance.count
        if mesh is None:
            return tree

        def one(leaf: jax.Array) -> jax.Array:
            axes = [None] * (leaf.ndim - 1) + [*mesh.axis_names] if leaf.shape[-1:] == (count,) else []
            return jax.lax.with_sharding_constraint(leaf, NamedSharding(mesh, PartitionSpec(*axes)))

        return jax.tree.map(one, tree)

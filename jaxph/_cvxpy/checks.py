"""What `from_cvxpy` refuses."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxph._base.struct import is_traced, require
from jaxph._cvxpy.atoms import brief, rule_for
from jaxph._cvxpy.expressions import atoms_in

_SIGNS = {"nonneg": 1, "pos": 1, "nonpos": -1, "neg": -1}
_CONES = {"PSD": "semidefinite", "NSD": "semidefinite"}
_COMPARISONS = ("Inequality", "Equality", "NonPos", "NonNeg", "Zero")
_CONIC = ("SOC", "ExpCone", "PowCone3D", "PowConeND")


def check_model(model: Any, random: Iterable[Any]) -> None:
    """`random` holds the parameters that have values by scenario."""
    if not model.variables():
        raise ValueError("model has no variables")
    for variable in model.variables():
        for name, value in variable.attributes.items():
            is_other = name not in (*_SIGNS, "bounds", "integer", "boolean")
            if is_other and value is not False and value is not None and np.size(value):
                raise ValueError(
                    f"variable {variable.name()!r} is {_CONES.get(name, name)} ({name}=...), and jaxph "
                    "takes only real, integer and boolean variables, with signs and bounds"
                )
    for constraint in model.constraints:
        if (kind := type(constraint).__name__) not in _COMPARISONS + _CONIC:
            what = f"{_CONES[kind]} ({kind})" if kind in _CONES else kind
            raise ValueError(f"a {what} constraint is not covered: {brief(constraint)}")
    for part in (model.objective, *model.constraints):
        title = "the objective" if part is model.objective else "the constraint"
        if not part.is_dcp():
            raise ValueError(f"model is not DCP: {title} {brief(part)} breaks cvxpy's rules of convexity")
        if any(leaf.is_complex() for leaf in (*part.constants(), *part.parameters())):
            raise ValueError(f"complex numbers are not covered, in {title} {brief(part)}")
        for atom in atoms_in(part.args):
            rule_for(atom)
    for parameter in model.parameters():
        is_callback = any(kind.__name__ == "CallbackParam" for kind in type(parameter).__mro__)
        if is_callback and not any(parameter is listed for listed in random):
            raise ValueError(
                f"parameter {parameter.name()!r} is a CallbackParam, whose callback cannot follow the "
                "scenarios: write its formula in the model, or list its values in scenarios"
            )
    for kind, leaves in (("variables", model.variables()), ("parameters", model.parameters())):
        for name, count in Counter(leaf.name() for leaf in leaves).items():
            if count > 1:
                raise ValueError(f"{count} {kind} of the model are called {name!r}: give each its own name")


def check_keys(given: Any, leaves: list[Any], title: str, kind: str) -> None:
    if not isinstance(given, Mapping):
        raise ValueError(f"{title} must be a dict by the model's {kind}s; got {type(given).__name__}")
    for key in given:
        if not any(key is leaf for leaf in leaves):
            raise ValueError(f"{title} has the key {brief(key)}, which is no cvxpy {kind} of the model")


def check_values(parameter: Any, values: Any, leading: int) -> None:
    """The model's convexity may rest on what its parameters were declared to be."""
    name, declared = f"parameter {parameter.name()!r}", parameter.attributes
    if values.shape[leading:] != parameter.shape:
        axis = "a first axis of scenarios and then " * leading
        raise ValueError(
            f"the values of {name} must have {axis}the shape {parameter.shape}; got {values.shape}"
        )
    for attribute, sign in _SIGNS.items():
        if declared[attribute]:
            require(sign * values >= 0, f"{name} was declared {attribute}", values)
    for attribute, sign in (("PSD", 1), ("NSD", -1)):
        if declared[attribute] and not is_traced(values):
            spectrum = sign * np.linalg.eigvalsh(np.asarray(values, float))
            noise = 1e-6 * np.abs(spectrum).max(axis=-1, keepdims=True)
            message = f"{name} was declared {attribute}, so its eigenvalues have one sign"
            require(spectrum >= -noise, message, spectrum)

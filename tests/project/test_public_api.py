"""Public names and signatures are kept for good: `public_api.txt` may only grow."""

import enum
import inspect
import re
import subprocess
import sys
from pathlib import Path

import jaxph
from jaxph import _cli

PACKAGE = Path(jaxph.__file__).parent


def signature(function):
    own = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in own.parameters.values()]
    return str(own.replace(parameters=bare, return_annotation=own.empty))


def describe(name, item):
    if inspect.ismodule(item):
        for member in item.__all__:
            yield from describe(f"{name}.{member}", getattr(item, member))
    elif isinstance(item, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in item)
    elif inspect.isclass(item) and (issubclass(item, tuple) or item in (jaxph.Solution, jaxph.Iterate)):
        members = [*item.__annotations__, *([] if issubclass(item, tuple) else vars(item))]
        for member in members:
            if not member.startswith("_"):
                yield from describe(f"{name}.{member}", getattr(item, member, None))
    elif inspect.isclass(item):
        yield name + (signature(item) if inspect.isfunction(item.__init__) else "")
        for member in vars(item):
            if not member.startswith("_") or member == "__call__":
                yield from describe(f"{name}.{member}", getattr(item, member))
    else:
        yield name + (signature(item) if callable(item) else "")


def surface(capsys):
    lines = set(describe("jaxph", jaxph))
    for command in ("example", "solve"):
        try:
            _cli.main([command, "--help"])
        except SystemExit:
            lines |= {
                f"jaxph {command} {flag}" for flag in re.findall(r"\[(--[a-z-]+)", capsys.readouterr().out)
            }
    return sorted(lines)


def test_the_public_surface_is_pinned(capsys):
    assert surface(capsys) == (Path(__file__).parents[1] / "public_api.txt").read_text().splitlines()


def test_nothing_private_is_taken_from_jax():
    assert not [path for path in PACKAGE.rglob("*.py") if re.search(r"jax(lib)?\._", path.read_text())]


def test_importing_changes_no_setting_and_needs_no_extra():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxph\n"
        "print([k for k in before if before[k] != jax.config.values[k]],"
        " sorted({'pandas', 'matplotlib', 'cvxpy', 'highspy'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[] []"


def public_names(module=jaxph):
    for name in module.__all__:
        item = getattr(module, name)
        yield from public_names(item) if inspect.ismodule(item) else [(f"{module.__name__}.{name}", item)]


def test_each_public_name_has_its_arguments_and_an_example_and_is_in_the_reference():
    listed = re.findall(r"^::: (\S+)", (PACKAGE.parent / "docs" / "api.md").read_text(), re.MULTILINE)
    for name, item in public_names():
        assert name in listed or name.rpartition(".")[0] in listed
        assert ">>> " in item.__doc__, name
        function = vars(item).get("__init__") if inspect.isclass(item) else item
        for argument in inspect.signature(function).parameters if function else ():
            assert argument == "self" or argument.startswith("_") or f" {argument}: " in item.__doc__, name

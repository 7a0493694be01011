import gc
import importlib
import json
import os
from pathlib import Path

import jax
import jaxlib
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# Nearly all of the tests' time is compilation, and programs under `jit` cannot choose their own options.
QUICK = "--xla_backend_optimization_level=0"
QUICK += " --xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops"
if jaxlib.__version__.startswith("0.10."):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)
gc.set_threshold(50_000)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)


def pytest_addoption(parser):
    parser.addoption("--smps", type=Path, metavar="FOLDER", help="public SMPS problems: see docs/smps.md")


#: The quick tests in these folders run again, as slow ones, with progressive hedging as the default.
BY_BOTH_METHODS = ("model", "risk", "stages", "verdict")
#: And so do all tests in these files.
TRANSFORMATIONS = ("test_grad.py", "test_jacobians.py", "test_jit.py", "test_vmap.py")


@pytest.fixture(autouse=True)
def default_method(request, monkeypatch):
    """Test problems are small, so the default solver would otherwise never choose progressive hedging."""
    if getattr(request, "param", None) == "hedging" or request.path.parent.name == "hedging":
        monkeypatch.setattr("jaxph.ProgressiveHedging._is_default", False)
        return "hedging"
    return "chosen"


@pytest.fixture(autouse=True)
def _no_handing_over(request, monkeypatch):
    """A test of progressive hedging must not pass because the interior-point method took over."""
    module = importlib.import_module("jaxph._run.solve")
    if_suitable = module.if_suitable

    def only_as_first_choice(*args, choosing):
        return if_suitable(*args, choosing=True) if choosing else None

    if not request.node.get_closest_marker("hands_over"):
        monkeypatch.setattr(module, "if_suitable", only_as_first_choice)


def pytest_generate_tests(metafunc):
    """A test that takes `public` gets each public problem's folder and its optima."""
    test = metafunc.definition
    is_quick = not test.get_closest_marker("slow")
    if test.path.name in TRANSFORMATIONS or (test.path.parent.name in BY_BOTH_METHODS and is_quick):
        methods = ["chosen", pytest.param("hedging", marks=pytest.mark.slow)]
        metafunc.parametrize("default_method", methods, indirect=True)
    if "public" in metafunc.fixturenames:
        folder = metafunc.config.getoption("--smps")
        index = json.loads((Path(__file__).parent / "data" / "public-optima.json").read_text())
        index = {name: entry for name, entry in index.items() if folder and (folder / name).is_dir()}
        wanted = metafunc.definition.get_closest_marker("public_where").kwargs["holds"]
        found = {name: (folder / name, entry) for name, entry in index.items() if wanted(name, entry)}
        metafunc.parametrize("public", found.values(), ids=found)


@pytest.fixture(params=["float64", "float32"])
def precision(request):
    """Runs a test in each precision, and gives the default tolerance."""
    with jax.enable_x64(request.param == "float64"):
        yield 1e-6 if request.param == "float64" else 1e-4


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: (
        _compilations.append(event) if event.endswith("backend_compile_duration") else None
    )
)


@pytest.fixture
def compilations():
    """A list that grows by one with each XLA compilation."""
    return _compilations


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Programs that no later test uses would only hold memory."""
    yield
    jax.clear_caches()

import os

import jax
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)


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


@pytest.fixture
def quick_compile():
    """Skips code optimisation, which for a tiny problem under `jit` is most of the test's time."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)

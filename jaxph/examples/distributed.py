"""A minimum-CVaR portfolio on several processes, each holding only its own days.

Start the same command everywhere. Under Slurm it needs no arguments:

    srun python -m jaxph.examples.distributed

Otherwise tell each process where process 0 listens, and its own number:

    python -m jaxph.examples.distributed --coordinator 127.0.0.1:7777 --processes 2 --process 0
"""

from __future__ import annotations

import argparse
import json
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxph

_ASSETS = 20


def load_returns(start: int, stop: int) -> np.ndarray:
    """The returns of these days. They are made up; read your own data here."""
    days = [np.random.default_rng(day).standard_t(5, _ASSETS + 1) for day in range(start, stop)]
    draws = np.reshape(days, (-1, _ASSETS + 1))
    return 0.005 * draws[:, :1] + np.linspace(0.005, 0.02, _ASSETS) * draws[:, 1:]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--days", type=int, default=100_000)
    parser.add_argument("--coordinator", metavar="HOST:PORT")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--process", type=int)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        options.coordinator, options.processes, options.process, coordinator_bind_address=options.coordinator
    )

    # Devices hold equal shares, so the days are rounded up with some of probability 0.
    mesh = Mesh(np.array(jax.devices()), ("scenarios",))
    count = options.days + -options.days % mesh.size

    def load_share(index: Any) -> np.ndarray:
        return load_returns(*index[0].indices(count)[:2])

    returns = jax.make_array_from_callback(
        (count, _ASSETS),
        NamedSharding(mesh, PartitionSpec("scenarios")),
        load_share,
    )
    problem = jaxph.Problem(
        cost=lambda weights, day: -(day @ weights),
        variables=jaxph.Variable(_ASSETS, domain=jaxph.sets.Simplex()),
        scenarios=returns,
        probabilities=(np.arange(count) < options.days) / options.days,
        risk=jaxph.risk.CVaR(0.95),
    )
    solution = jaxph.solve(problem, mesh=mesh)
    if jax.process_index() == 0:
        result = {
            "status": solution.status.name.lower(),
            "value": float(solution.value),
            "weights": np.asarray(solution.x).round(6).tolist(),
            "rows_held": sum(len(shard.data) for shard in returns.addressable_shards),
        }
        print(json.dumps(result))
    jax.distributed.shutdown()


if __name__ == "__main__":
    main()

"""Small problems to start from. `jaxph example NAME` solves them."""

from jaxph.examples._facilities import facilities
from jaxph.examples._farmer import farmer
from jaxph.examples._hydro import hydro
from jaxph.examples._portfolio import portfolio

__all__ = ["facilities", "farmer", "hydro", "portfolio"]

"""Small published data sets, and a simulator.

Each loader's docstring credits those who collected the data.
"""

from coxformula.datasets._published import load_gehan, load_larynx, load_tongue
from coxformula.datasets._simulate import simulate

__all__ = ["load_gehan", "load_larynx", "load_tongue", "simulate"]

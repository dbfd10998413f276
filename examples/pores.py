"""The permeability and the conductivity of a small image of a porous rock.

Run it as `python pores.py [CELLS]`, alone or under `mpiexec`. For a scan of your own, give
`{"file": "rock.tif"}` in place of the array.
"""

import sys

import numpy as np
from mpi4py import MPI
from scipy import ndimage

import mpilr

GRAIN, PORE = 1, 0
POROSITY, VOXEL = 0.35, 2e-6  # metres
cells = int(sys.argv[1]) if len(sys.argv) > 1 else 32

noise = np.random.default_rng(1).standard_normal((cells,) * 3)
height = ndimage.gaussian_filter(noise, sigma=2)
image = np.where(height < np.quantile(height, POROSITY), PORE, GRAIN)
length = cells * VOXEL
sample = {"grid": {"cells": [cells] * 3, "box": [[0, length]] * 3}, "solver": {"tolerance": 1e-6}}

# With a unit viscosity and a unit drop of pressure, Darcy's law gives flow = permeability × length.
flow = mpilr.solve(
    sample
    | {
        "equation": "stokes",
        "regions": {"grains": {"where": image, "label": GRAIN, "solid": True}},
        "boundary": {"default": "free-slip", "xmin": {"pressure": 1}, "xmax": {"pressure": 0}},
    }
)
# Likewise the current through a brine of unit conductivity, under a unit voltage.
current = mpilr.solve(
    sample
    | {
        "equation": "poisson",
        "regions": {"grains": {"where": image, "label": GRAIN, "conductivity": 0}},
        "boundary": {"default": {"neumann": 0}, "xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}},
    }
)
permeability, conductivity = (result.flux("xmax") / length for result in (flow, current))
if MPI.COMM_WORLD.rank == 0:
    print(f"permeability {permeability:.4g} m², with {flow.attrs['closed_pores']} closed pores")
    print(
        f"conductivity {conductivity:.4g} of the brine's; tortuosity {POROSITY / conductivity:.3g}"
    )

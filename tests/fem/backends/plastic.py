"""A law with a history, to try the general backend on: ``python -m`` prints a bar's readings."""

import sys

import numpy as np

import fem
from fem import Boundary, Design, Material, Sensor, Table, materials
from fem.keys import POSITIVE, declare
from fem.materials import isotropic, law, material, tensors

MODULUS, YIELD, HARDENING = 2e11, 2e8, 1e10
TIMES, TRAVEL = [1.0, 2.0, 3.0, 4.0], [5e-4, 4e-3, 3e-3, -4e-3]


def radial_return(on, u, old, mu, strength, hardening):
    """Simo and Hughes (1998), for the plastic strain in Voigt's order and then its equivalent."""
    import ufl

    elastic = [total - plastic for total, plastic in zip(on.strain(u), old, strict=False)]
    deviator = [2 * mu * (one - sum(elastic[:3]) / 3) for one in elastic[:3]]
    deviator += [mu * one for one in elastic[3:]]
    doubled = [one * (1 + (i > 2)) for i, one in enumerate(deviator)]
    square = 1.5 * sum(a * b for a, b in zip(deviator, doubled, strict=True))
    mises = ufl.sqrt(ufl.max_value(square, 1e-12 * strength**2))
    flow = ufl.max_value(mises - strength - hardening * old[-1], 0) / (3 * mu + hardening)
    steps = [*(1.5 * flow * one / mises for one in doubled), flow]
    return [before + step for before, step in zip(old, steps, strict=True)]


def relieved(on, new, test, mu, *_):
    work = [plastic * strain for plastic, strain in zip(new, on.strain(test), strict=False)]
    return mu * (2 * sum(work[:3]) + sum(work[3:]))


class VonMises(isotropic.Isotropic):
    keys = (*isotropic.Isotropic.keys, *(declare(x, "Pa", POSITIVE) for x in ("strength", "slope")))
    marks, has_history = ("strength",), True

    @classmethod
    def applies(cls, given):
        return "strength" in given

    def flows(self, setting):
        constants = self.constants()[1], self.given["strength"], self.given["slope"]
        yield law.Flow(len(tensors.components(setting.dim)) + 1, radial_return, relieved, constants)


def main(geometry):
    """Pull a tube past its yield stress, let it go a little, and push it back."""
    from mpi4py import MPI

    material.LAWS = (VonMises, *materials.LAWS)
    material.MATERIAL_KEYS.update({key.name: key for key in VonMises.keys})
    steel = Material.of(youngs_modulus=MODULUS, poisson_ratio=0.3, strength="s", slope=HARDENING)
    grip = Boundary("top", displacement={"y": Table([0, *TIMES], [0, *TRAVEL])})
    specimen = fem.Specimen(geometry, steel, [Boundary("foot", fixed="y"), grip], "axisymmetric")
    model = fem.Model(specimen, [[YIELD]] * 2, ["s"], comm=MPI.COMM_WORLD)
    sensors = Sensor("force", direction="y", over="top"), Sensor("strain", (1.2, 0.5), "hoop")
    readings = model.observe([YIELD], Design(sensors, TIMES), 1 / 4)
    sys.stdout.write(f"{np.ravel(readings).tolist()}\n")


if __name__ == "__main__":
    main(sys.argv[1])

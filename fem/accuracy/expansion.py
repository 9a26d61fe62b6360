"""Heat alone in place of a body that expands, where only temperatures are read.

Without mechanical loads, eliminating the displacement adds T0 B' K^-1 B to the heat capacity. By
the principle of minimum potential energy, conforming elements give too little of that. By that of
complementary energy, a body without stress gives too much. So the truth lies between the two.
"""

from __future__ import annotations

from dataclasses import replace

from fem.formulas import Formula
from fem.materials.law import REFERENCE
from fem.materials.material import Material
from fem.materials.tensors import dot
from fem.specimen import Specimen, is_driven


def only_expands(specimen: Specimen) -> bool:
    """Tell whether it is linear, and nothing but its temperature displaces it."""
    return specimen.is_linear and specimen.conducts and specimen.deforms and not is_driven(specimen)


def free_capacity(material: Material, is_plane_strain: bool) -> Formula:
    """Return the heat capacity per volume without stress, but for that which keeps a plane flat."""
    capacity, law = material.laws.capacity(constant_stress=True), material.laws.elasticity
    if not is_plane_strain:
        return capacity
    stiffness = law.stiffness(False)
    assert stiffness is not None
    (xx, xy, xz, *_), (_, yy, yz, *_), (_, _, zz, *_) = stiffness[:3]
    relief = dot([xz, yz], [yy * xz - xy * yz, xx * yz - xy * xz]) / (xx * yy - xy * xy)
    across = law.expansions[-1]
    return capacity - law.given[REFERENCE.name] * across * across * (zz - relief)


def is_plane_strain(specimen: Specimen, dim: int) -> bool:
    """Tell whether it is held along z."""
    return dim == 2 and specimen.hypothesis in (None, "plane_strain")


def expanding_freely(specimen: Specimen, dim: int) -> Specimen:
    """Return the specimen for heat alone, with the `free_capacity` of each material."""

    def rigid(material: Material) -> Material:
        capacity = free_capacity(material, is_plane_strain(specimen, dim))
        law = material.laws.conduction
        kept = {key: material.given[key] for key in law.given if key != law.capacity_key}
        return Material.of(**kept | {"density": 1.0, "heat_capacity": capacity})

    regions = (replace(x, material=x.material and rigid(x.material)) for x in specimen.regions)
    material = specimen.material and rigid(specimen.material)
    return replace(specimen, material=material, regions=tuple(regions))

"""The material laws. A new one is a file here, and an entry of `LAWS`."""

from fem.materials import conduction, creep, isotropic, law, melting, orthotropic, plasticity

#: Of the laws with one role, a material has the first that applies.
LAWS: tuple[type[law.Law], ...] = (
    orthotropic.Orthotropic,
    isotropic.Lame,
    isotropic.Isotropic,
    conduction.Conduction,
    plasticity.Plasticity,
    creep.Creep,
    melting.Melting,
)

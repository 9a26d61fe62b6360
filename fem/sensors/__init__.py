"""The kinds of sensor. A new one is a file here, and an entry of `KINDS`."""

from fem.sensors import displacement, force, heat_flux, kind, strain, stress, temperature

#: In the order of the observations.
KINDS: dict[str, kind.Kind] = {
    one.name: one
    for one in (
        strain.Strain(),
        temperature.Temperature(),
        displacement.Displacement(),
        force.LoadCell(),
        heat_flux.HeatFluxGauge(),
        stress.Stress(),
    )
}

"""The levels of a solid, on meshes that error indicators adapt to its sensors."""

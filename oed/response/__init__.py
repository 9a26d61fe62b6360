"""The model at one design and resolution, made cheap to evaluate where that is safe."""

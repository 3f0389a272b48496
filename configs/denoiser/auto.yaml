# The solver's own prior, or its default denoiser. A choice is passed on for the solver to load.
_target_: sartorch.denoisers.registry.deferred
choice: null

# Any method of sartorch.despeckle with its defaults; solver.denoiser=tv gives it one.
_target_: sartorch.tasks.make_despeckler
method: boxcar
denoiser: null

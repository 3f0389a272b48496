# Any method of sartorch.despeckle with its defaults.
_target_: sartorch.tasks.make_despeckler
method: boxcar
denoiser: ${denoiser}

# A class of your own: denoiser._target_=pkg.module.Class, and +denoiser.NAME=VALUE for its arguments.
_target_: ???

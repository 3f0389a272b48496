# A whole solver to score: its file, or pkg.module:Class[:FILE].
_target_: train.evaluate.saved_solver
choice: ???
denoiser: ${denoiser}

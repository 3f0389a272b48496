# Trained and scored on super-resolution.
_target_: sartorch.ForwardBackward
prior: ${denoiser}
iterations: null
accelerate: false
learnable: false
tied: true
checkpoint: false

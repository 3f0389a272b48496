_target_: sartorch.MuLoG
denoiser: ${denoiser}
iterations: null
learnable: false
tied: true
checkpoint: false

_target_: sartorch.SplitBregman
denoiser: ${denoiser}
weight: null
penalty: null
iterations: null
learnable: false
tied: true
checkpoint: false

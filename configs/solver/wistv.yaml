_target_: sartorch.WisTV
weight: null
iterations: 60
learnable: false
tied: true
checkpoint: false

_target_: sartorch.denoisers.TV
strength: 0.88
iterations: 15

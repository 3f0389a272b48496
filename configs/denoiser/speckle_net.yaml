_target_: sartorch.denoisers.SpeckleNet
stages: 4
widths: [32, 48, 64]
opening: true

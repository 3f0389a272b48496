_target_: sartorch.denoisers.DRUNet
widths: [16, 24, 40, 64]
blocks: 1

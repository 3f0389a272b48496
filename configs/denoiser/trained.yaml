# A shipped denoiser (default, dncnn, drunet, tv, bm3d) or the path of exported weights.
_target_: sartorch.denoisers.resolve
choice: default

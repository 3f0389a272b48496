# A shipped denoiser (default, dncnn, drunet, tv, bm3d), the path of exported weights, or pkg.module:Class[:FILE].
_target_: sartorch.denoisers.resolve
choice: ${oc.select:pretrained,default}

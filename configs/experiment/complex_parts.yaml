# @package _global_
# Fine-tunes the default on your own single-look complex images, with no truth: data.scenes=FOLDER.
defaults:
  - date_pairs
  - override /data: complex_parts
  - _self_

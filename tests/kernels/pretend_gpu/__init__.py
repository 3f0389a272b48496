"""A GPU for machines that have none. It shows what a real one would be asked to do, and nothing of speed."""

from .device import PretendGPU as PretendGPU
from .device import pretend_gpu as pretend_gpu
from .driver import pretend_driver as pretend_driver

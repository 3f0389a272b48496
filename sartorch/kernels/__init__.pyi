from .backend import backend_name as backend_name
from .backend import instruction_sets as instruction_sets
from .fused import FusedOp as FusedOp
from .precision import bulk_dtype as bulk_dtype
from .precision import exact_float32 as exact_float32

from .backend import backend_name as backend_name
from .backend import instruction_sets as instruction_sets
from .fused import FusedOp as FusedOp

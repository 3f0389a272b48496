from .degradation import bicubic as bicubic
from .degradation import degrade as degrade
from .function import super_resolve as super_resolve
from .resolver import Fit as Fit
from .resolver import SuperResolver as SuperResolver

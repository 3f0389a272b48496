from .blur import BlurDecimate as BlurDecimate
from .norm import squared_norm as squared_norm
from .phase_history import PhaseHistory as PhaseHistory
from .projection import Reprojection as Reprojection
from .radon import InverseRadon as InverseRadon
from .radon import Radon as Radon
from .wavelet_frame import WaveletFrame as WaveletFrame
from .wavelets import WaveletSynthesis as WaveletSynthesis

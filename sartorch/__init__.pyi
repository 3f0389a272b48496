from . import denoisers as denoisers
from . import io as io
from . import kernels as kernels
from . import linalg as linalg
from . import metrics as metrics
from . import operators as operators
from . import pipeline as pipeline
from . import prox as prox
from . import solvers as solvers
from . import speckle as speckle
from . import tasks as tasks
from .solvers import ForwardBackward as ForwardBackward
from .solvers import MuLoG as MuLoG
from .solvers import SplitBregman as SplitBregman
from .solvers import WisTV as WisTV
from .speckle import covariance as covariance
from .tasks import despeckle as despeckle
from .tasks import despeckle_series as despeckle_series
from .tasks import detect_change as detect_change
from .tasks import detect_wakes as detect_wakes
from .tasks import form_image as form_image
from .tasks import super_resolve as super_resolve

__version__: str

from .detection import detect_change as detect_change
from .detection import map_change as map_change
from .detector import ChangeDetector as ChangeDetector
from .detector import ChangeMaps as ChangeMaps
from .series import Series as Series
from .series import as_series as as_series
from .settings import ChangeSettings as ChangeSettings
from .simulation import simulate_series as simulate_series

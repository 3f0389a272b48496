from .change import detect_change as detect_change
from .despeckling import despeckle as despeckle
from .despeckling import make_despeckler as make_despeckler
from .image_formation import form_image as form_image
from .super_resolution import super_resolve as super_resolve
from .wakes import detect_wakes as detect_wakes

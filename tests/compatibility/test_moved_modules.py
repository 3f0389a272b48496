from importlib import import_module

import pytest

from sartorch._moved import MOVED


@pytest.mark.parametrize("old", MOVED)
def test_a_moved_module_holds_the_objects_of_its_new_places(old):
    module = import_module(old)
    for part in map(import_module, MOVED[old].split()):
        own = {name: x for name, x in vars(part).items() if getattr(x, "__module__", "") == part.__name__}
        assert all(getattr(module, name) is x for name, x in own.items() if not name.startswith("_"))

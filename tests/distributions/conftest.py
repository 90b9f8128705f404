import pytensor
import pytest


@pytest.fixture(autouse=True)
def in_python():
    """A scan's inner graph is otherwise compiled, whatever the mode of the function around it."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield

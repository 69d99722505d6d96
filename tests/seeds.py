import pytest


def seeds(usual, swept, first=0):
    """Parametrise by seeds. The first few run as usual, and the others only in `make sweep`."""
    others = (pytest.param(first + k, marks=pytest.mark.sweep) for k in range(usual, swept))
    return pytest.mark.parametrize("seed", [*range(first, first + usual), *others])

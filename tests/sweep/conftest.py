import pytest

from tests.sweep.helpers import small


@pytest.fixture(scope="session")
def planned(tmp_path_factory):
    """Not to be changed: copy its folder first."""
    return small(tmp_path_factory.mktemp("planned"), jobs=2)


@pytest.fixture(scope="session")
def emulated(tmp_path_factory):
    return small(tmp_path_factory.mktemp("emulated"), vary={"hardware": ["ideal", "nv"]}, emulate=True, jobs=1)

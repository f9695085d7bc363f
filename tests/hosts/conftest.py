import pytest

from tests.hosts.testbed import Bed


@pytest.fixture
def bed(tmp_path):
    with Bed(tmp_path) as bed:
        yield bed

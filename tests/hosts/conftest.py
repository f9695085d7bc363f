import os
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from tests.hosts.testbed import Bed


@pytest.fixture
def bed(tmp_path):
    # On a disk, etcd's syncs at start-up can hold up every process that writes a file, and so cost pairs.
    memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) and shutil.disk_usage("/dev/shm").free > 2**31 else tmp_path
    with TemporaryDirectory(dir=memory) as etcd_folder, Bed(tmp_path, Path(etcd_folder)) as bed:
        yield bed

import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

# The suite runs one process per core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
gc.set_threshold(50_000)  # with Torch loaded, each full collection is slow

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture
def real_data():
    folder = os.environ.get("RMAB_DATA_DIR")
    if not folder:
        pytest.skip("set RMAB_DATA_DIR to the folder of public logs that docs/benchmarks.md lists")
    return Path(folder)

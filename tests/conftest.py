import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def corpus():
    folder = os.environ.get("CONSENSUS_BARY_CORPUS")
    if not folder:
        pytest.skip("set CONSENSUS_BARY_CORPUS to the folder of public test files")
    return Path(folder)

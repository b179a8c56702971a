from pathlib import Path

import pytest

pytest_plugins = ["cuda_harness.fixtures"]

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public test data, which lies beside the checkout."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the public test data (../shared/data) is not beside this checkout")
    return SHARED_DATA

from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of measured scans beside the checkout. It is other people's data, so it may be absent."""
    if not (SHARED / "scans").is_dir():
        pytest.skip("needs the measured scans in ../shared")
    return SHARED

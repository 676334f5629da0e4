import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def measured():
    """The folder of measured public scans, which is not part of the project."""
    if not (name := os.environ.get("FLOWCT_DATA")):
        pytest.skip("FLOWCT_DATA is not set to a folder of scans; see docs/measured-data.md")
    if not (folder := Path(name).expanduser().absolute()).is_dir():
        pytest.fail(f"FLOWCT_DATA is {name!r}, which is no folder.", pytrace=False)
    return folder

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


# They compile the kernels again, start other processes, or run whole jobs again and again.
SLOW_FILES = {
    "test_arguments.py",
    "test_batch.py",
    "test_bodies.py",
    "test_budgets.py",
    "test_cli.py",
    "test_compiling.py",
    "test_estimation.py",
    "test_hard_data.py",
    "test_jit.py",
    "test_levels.py",
    "test_stages.py",
    "test_targets.py",
    "test_timing.py",
    "test_uncertainty.py",
    "test_workers.py",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests share their simulations, and windows share a screen, so each is one group."""
    for item in items:
        opens_window = "screen" in item.fixturenames
        item.add_marker(pytest.mark.xdist_group("window" if opens_window else item.path.stem))
        if opens_window or item.path.name in SLOW_FILES:
            item.add_marker(pytest.mark.slow)

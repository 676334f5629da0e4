import pytest

import napari_flowct as fct


@pytest.fixture(autouse=True)
def notices():
    """The notices that the test has caused."""
    seen = []
    with fct.watch(on_notice=seen.append):
        yield seen

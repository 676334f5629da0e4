import subprocess
import sys

import napari_flowct as fct


def loaded_by(code):
    script = f"import sys, napari_flowct as fct; {code}; print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return set(done.stdout.split())


def test_importing_the_package_loads_nothing_heavy():
    assert not loaded_by("pass") & {"numpy", "numba", "scipy"}


def test_no_public_name_loads_napari_qt_or_astra():
    loaded = loaded_by("[getattr(fct, name) for name in fct.__all__]")
    assert "numba" in loaded
    assert not loaded & {"napari", "qtpy", "PyQt6", "astra"}


def test_the_defaults_work_without_astra():
    job = "fct.run(fct.simulate(size=32, scans=2, views=24).acquisition)"
    assert "napari_flowct.compute.reconstruction.image_step" in loaded_by(
        f"sys.modules['astra'] = None; {job}"
    )


def test_every_public_name_is_documented():
    assert all(getattr(fct, name).__doc__ for name in fct.__all__)

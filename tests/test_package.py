import ast
import inspect
import subprocess
import sys
from importlib.metadata import packages_distributions, requires, version
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import napari_flowct as fct
from napari_flowct.compute.simd import internals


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


def test_every_public_method_and_property_is_documented_or_the_reference_would_lack_it():
    classes = filter(inspect.isclass, (getattr(fct, name) for name in fct.__all__))
    undocumented = [
        f"{owner.__name__}.{name}"
        for owner in classes
        for name, member in vars(owner).items()
        if not name.startswith("_") and hasattr(member, "__get__") and not member.__doc__
    ]
    assert undocumented == []


def imported_by(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            names = [node.module] if hasattr(node, "module") else [a.name for a in node.names]
            yield from (name.partition(".")[0] for name in names)


def test_every_library_that_is_imported_is_declared_with_a_lowest_version():
    needs = map(Requirement, requires("napari-flowct"))
    declared = {canonicalize_name(need.name) for need in needs if ">=" in str(need.specifier)}
    modules = {
        name for file in Path(fct.__file__).parent.rglob("*.py") for name in imported_by(file)
    }
    homes = packages_distributions()
    for module in modules - {*sys.stdlib_module_names, "napari_flowct"}:
        assert declared & set(map(canonicalize_name, homes.get(module, ["astra-toolbox"]))), module


def test_versions_are_the_same_wherever_they_are_stated():
    assert fct.__version__ == version("napari-flowct")
    assert Requirement(internals._TRIED) in map(Requirement, requires("napari-flowct"))


@pytest.mark.parametrize(
    ("change", "use", "remedy"),
    [
        (
            "import napari; napari.__version__ = '0.6.6'",
            "import napari_flowct.plugin.contributions.readers",
            "needs napari 0.9 or newer, and this is 0.6.6",
        ),
        (
            "from numba.core import cgutils; del cgutils.unpack_tuple",
            "fct.correct",
            'pip install "numba>=',
        ),
    ],
)
def test_a_library_that_will_not_do_is_named_with_the_remedy(change, use, remedy):
    with pytest.raises(subprocess.CalledProcessError) as failure:
        loaded_by(f"{change}; {use}")
    assert remedy in failure.value.stderr

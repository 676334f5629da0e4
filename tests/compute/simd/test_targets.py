"""The kernels on processors other than this one."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import llvmlite.binding as llvm
import pytest

TESTS = Path(__file__).parents[1]
KERNEL_TESTS = [
    "simd/test_tiles.py",
    "simd/test_lanes.py",
    "simd/test_filters.py",
    "projection/test_kernels.py",
    "projection/test_subimages.py",
    "estimation/test_flow_kernels.py",
    "reconstruction/test_variation.py",
]
TARGETS = {
    "AVX2": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+64bit"},
    "generic": {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""},
}


@pytest.fixture(scope="module")
def caches(tmp_path_factory):
    """The test for ARM must compile, so it comes first, and the generic target reuses its work."""
    return {target: str(tmp_path_factory.mktemp(target)) for target in TARGETS}


FOR_ARM = """
import re, sys
import llvmlite.binding as llvm
from numba.core.dispatcher import Dispatcher
import napari_flowct as fct

scan = fct.simulate(size=32, rows=8, scans=2, views=900, geometry=fct.ConeBeam(90, 0)).acquisition
fct.correct(scan, fct.estimate_flow(scan))
llvm.initialize_all_targets()
llvm.initialize_all_asmprinters()
arm = llvm.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine(opt=1)
ours = [module for name, module in sys.modules.items() if name.startswith("napari_flowct.")]
kernels = {v for module in ours for v in vars(module).values() if isinstance(v, Dispatcher)}
for kernel in kernels:
    for signature in [] if kernel.targetoptions.get("forceinline") else kernel.signatures:
        code = re.sub(r"(?m)^target (triple|datalayout).*", "", kernel.inspect_llvm(signature))
        # The one instruction of this processor is in Numba's own counting of references.
        code = code.replace("llvm.x86.atomic.", "atomic.").replace(" immarg", "")
        assert "llvm.x86" not in code
        assembly = arm.emit_assembly(llvm.parse_assembly(code))
        print(kernel.py_func.__name__, len(re.findall(r"fmla\\s+v\\d+\\.4s", assembly)))
"""


def test_the_kernels_compile_for_arm_and_use_its_vectors(caches):
    """Their code is made for no processor in particular, and handed to LLVM's AArch64 back end."""
    environment = os.environ | TARGETS["generic"] | {"NUMBA_CACHE_DIR": caches["generic"]}
    command = [sys.executable, "-c", FOR_ARM]
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    products = dict(line.split() for line in run.stdout.splitlines())
    for name in (
        "scatter",
        "gather",
        "blend",
        "_warp",
        "_warp_transpose",
        "_advect",
        "convolve_lines",
    ):
        assert int(products[name]) > 0, name
    assert {"_lay", "_ascend", "_product_sums"} <= set(products)


@pytest.mark.parametrize("target", TARGETS)
def test_the_kernel_tests_pass_with_narrower_vectors(target, caches):
    if target == "AVX2" and not llvm.get_host_cpu_features().get("avx512f"):
        pytest.skip(f"this {platform.machine()} processor has nothing wider than AVX2 to turn off")
    environment = os.environ | TARGETS[target] | {"NUMBA_CACHE_DIR": caches[target]}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *KERNEL_TESTS]
    run = subprocess.run(command, cwd=TESTS, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout

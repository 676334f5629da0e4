import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scenes import simulated

import napari_flowct as fct
from napari_flowct.compute.threads import thread_count, thread_map


def whole_job():
    acquisition = simulated(motion="rotation", size=48, scans=3, views=40).acquisition
    return fct.correct(acquisition, fct.estimate_flow(acquisition))


@pytest.fixture(autouse=True)
def default_threads():
    yield
    fct.set_threads(None)


def test_results_do_not_depend_on_the_thread_count():
    results = []
    for count in 1, 3:
        fct.set_threads(count)
        results.append(whole_job())
    np.testing.assert_allclose(*results, atol=1e-5)


def test_two_runs_at_once_both_finish():
    with ThreadPoolExecutor(2) as pool:
        first, second = [pool.submit(whole_job) for _ in range(2)]
    np.testing.assert_allclose(first.result(), second.result(), atol=1e-5)


def test_the_environment_sets_the_thread_count(monkeypatch):
    monkeypatch.setenv("FLOWCT_THREADS", "5")
    assert thread_count() == 5
    monkeypatch.setenv("FLOWCT_THREADS", "many")
    with pytest.raises(fct.InputError, match="FLOWCT_THREADS"):
        thread_count()


def test_an_error_in_a_job_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        thread_map(lambda k: 1 / k, range(-5, 5))


def test_progress_rises_to_one_within_each_stage():
    seen = {}
    fct.set_threads(1)
    with fct.watch(lambda stage, fraction: seen.setdefault(stage, []).append(fraction)):
        whole_job()
    for stage in "Estimating flow", "Correcting":
        assert np.diff(seen[stage]).min() > -1e-9
        assert seen[stage][-1] == pytest.approx(1)


def test_raising_cancelled_stops_the_work():
    fractions = []

    def cancel(stage, fraction):
        fractions.append(fraction * (stage == "Estimating flow"))
        if fractions[-1] > 0.3:
            raise fct.Cancelled

    with pytest.raises(fct.Cancelled), fct.watch(cancel):
        whole_job()
    assert max(fractions) < 0.6


def test_kernels_compile_once_and_say_so(tmp_path):
    script = "import numpy; from napari_flowct.compute.filters import blur; blur(numpy.ones(9), 1)"
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    runs = [
        subprocess.run(
            [sys.executable, "-c", script],
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        )
        for _ in range(2)
    ]
    assert ["Compiling" in run.stderr for run in runs] == [True, False]

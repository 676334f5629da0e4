import gc
import multiprocessing
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import simulated

import napari_flowct as fct
from napari_flowct.compute.runtime.jobs import run_together
from napari_flowct.compute.runtime.lazy import from_fetch
from napari_flowct.compute.runtime.threads import both, spread, thread_count, thread_map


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


@pytest.mark.parametrize("rows", [None, 6])
def test_images_that_are_cut_as_large_ones_are_come_out_alike(monkeypatch, rows):
    scan = fct.simulate("porous", "vortex", size=100, rows=rows, scans=2, views=30, noise=0.5)
    settings = fct.correction_settings(scan.acquisition, scan.flow, iterations=2)
    whole = fct.correct(scan.acquisition, scan.flow, **settings)
    monkeypatch.setattr("napari_flowct.compute.simd.filters._PIXELS_PER_JOB", 1700)
    monkeypatch.setattr("napari_flowct.compute.motion.warping._PIXELS_PER_JOB", 1700)
    monkeypatch.setattr("napari_flowct.compute.runtime.threads._BLOCK_VALUES", 1700)
    cut = []
    for count in 1, 3:
        fct.set_threads(count)
        cut.append(fct.correct(scan.acquisition, scan.flow, **settings))
    np.testing.assert_array_equal(*cut)
    np.testing.assert_allclose(cut[0], whole, atol=1e-4)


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


def test_an_error_in_a_call_within_a_job_reaches_the_caller():
    fct.set_threads(3)
    with pytest.raises(ZeroDivisionError):
        thread_map(lambda k: thread_map(lambda j: 1 / (k + j), range(4)), range(-1, 3))
    assert thread_map(abs, range(-3, 0)) == [3, 2, 1]


def test_a_failed_job_stops_the_one_beside_it_and_frees_what_they_held():
    fct.set_threads(2)
    both = threading.Barrier(2, timeout=60)
    held, finished = [], []

    def job(k):
        array = np.ones(1)
        held.append(weakref.ref(array))
        both.wait()
        for _ in range(10**6 // k):
            spread(lambda _: None, 1, 1)
        finished.append(k)

    gc.disable()
    try:
        with pytest.raises(ZeroDivisionError):
            thread_map(job, range(2))
        meet(2)  # the helper has left the failed jobs
        assert (finished, [array() for array in held]) == ([], [None, None])
    finally:
        gc.enable()


def test_a_lazy_array_is_read_by_one_thread_at_a_time():
    simulation, reading = simulated(motion="rotation", size=48, scans=3, views=40), threading.Lock()
    data = simulation.acquisition.data

    def fetch(box):
        assert reading.acquire(blocking=False)
        time.sleep(0.02)
        reading.release()
        return data[box]

    fct.set_threads(3)
    lazy = fct.Acquisition(from_fetch(fetch, data.shape, data.dtype), simulation.acquisition.angles)
    for stage in fct.reconstruct, partial(fct.correct, flow=simulation.flow):
        np.testing.assert_allclose(stage(lazy), stage(simulation.acquisition), atol=1e-5)


def meet(count):
    """Do `count` jobs that end only if they all run at once, and count their threads."""
    barrier = threading.Barrier(count, timeout=60)
    return len(set(thread_map(lambda _: (barrier.wait(), threading.get_ident())[1], range(count))))


@pytest.mark.parametrize("last", [0, 1, 2])
def test_threads_without_a_job_help_within_the_last_one(last):
    fct.set_threads(3)
    assert thread_map(lambda k: meet(3) if k == last else 0, range(3))[last] == 3


@pytest.mark.parametrize("threads", [1, 3])
def test_jobs_side_by_side_answer_in_their_order(threads):
    fct.set_threads(threads)
    kept = {}
    run_together(
        "Testing", range(9), lambda k: partial(both, lambda: k, lambda: -k), kept.setdefault, 4
    )
    assert list(kept.items()) == [(k, (k, -k)) for k in range(9)]


def test_jobs_that_are_limited_keep_to_that_many_threads():
    fct.set_threads(6)
    jobs = thread_map(lambda _: (np.sort(np.ones(10**5)), threading.get_ident()), range(60), most=2)
    assert len({thread for _, thread in jobs}) <= 2


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_gets_threads_of_its_own():
    fct.set_threads(2)
    meet(2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply(meet, [2]) == 2


@settings(deadline=None, derandomize=True, max_examples=40)
@given(st.integers(1, 5), st.integers(1, 200), st.integers(0, 60))
def test_spread_covers_a_range_once_in_short_pieces(threads, length, longest):
    fct.set_threads(threads)
    done = []
    spread(lambda some: done.append(range(length)[some]), length, longest)
    assert sorted(k for piece in done for k in piece) == list(range(length))
    assert max(map(len, done)) <= max(longest, 1)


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

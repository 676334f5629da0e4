"""Runs on a real cluster of worker processes on this computer."""

import os
import socket
from dataclasses import replace

import dask.array as da
import h5py
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from grains import Grains

import napari_flowct as fct
from napari_flowct.compute.estimation.search import levels
from napari_flowct.compute.runtime.lazy import from_fetch
from napari_flowct.pipeline.execution import workers

QUICK = fct.Settings(flow={"method": "horn-schunck"}, correct={"method": "fbp"})


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def series():
    return fct.simulate("porous", size=24, scans=36, views=24, speed=0.5, noise=0.2).acquisition


def test_workers_read_their_own_data_and_give_the_local_result(cluster, series, tmp_path):
    path, here = tmp_path / "views.h5", os.getpid()
    with h5py.File(path, "w") as file:
        file["views"] = series.data

    def fetch(box):
        assert os.getpid() != here
        with h5py.File(path) as file:
            return file["views"][box]

    remote = replace(series, data=from_fetch(fetch, series.data.shape, np.float32))
    settings = fct.Settings(flow={"rounds": 1})
    result = fct.run(remote, tmp_path / "r.zarr", settings, scheduler=cluster.scheduler_address)
    local = fct.run(series, None, settings)
    np.testing.assert_allclose(result.flow.coefficients, local.flow.coefficients, atol=1e-4)
    np.testing.assert_allclose(result.corrected, local.corrected, atol=1e-4)


def test_workers_refine_a_flow_as_this_process_does(cluster, monkeypatch):
    monkeypatch.setattr(levels, "_MOST_COLUMNS", 48)
    acquisition, here = Grains((96, 96), 300, 1.0).scan(3, 80, 1.0), os.getpid()

    def fetch(box):
        assert os.getpid() != here
        return acquisition.data[box]

    remote = replace(acquisition, data=from_fetch(fetch, acquisition.data.shape, np.float32))
    settings = fct.Settings(align=dict.fromkeys(("center", "tilt", "shifts"), False), until="flow")
    flow = fct.run(remote, None, settings, scheduler=cluster.scheduler_address).flow
    assert flow.report["binning"] == 1
    np.testing.assert_allclose(
        flow.velocity(1), fct.estimate_flow(acquisition).velocity(1), atol=1e-3
    )


def test_the_active_client_is_used_and_passes_notices_on(cluster, series, notices):
    here = os.getpid()

    def elsewhere(block):
        assert os.getpid() != here
        return block

    data = da.from_array(series.data, (24, 24)).map_blocks(elsewhere, meta=series.data[:0])
    narrow = replace(series, data=data, angles=series.angles / 2, views_per_scan=24)
    with Client(cluster):
        result = fct.run(narrow, None, fct.Settings(until="reconstruct"))
    assert sum("cover only 90" in notice for notice in notices) == 1
    local = fct.run(replace(narrow, data=series.data), None, fct.Settings(until="reconstruct"))
    np.testing.assert_allclose(result.frames, local.frames, atol=1e-4)


def test_an_array_that_is_persisted_on_the_cluster_is_an_input(cluster, series, tmp_path):
    short = series.select(scans=slice(3))
    with Client(cluster) as client:
        persisted = (da.from_array(short.data / 2, (10, -1)) + 0).persist()
        result = fct.run(replace(short, data=2 * persisted), tmp_path / "r.zarr", QUICK)
        assert not client.list_datasets()
    np.testing.assert_allclose(result.corrected, fct.run(short, None, QUICK).corrected, atol=1e-5)


def test_a_worker_killed_in_the_middle_of_a_chunk_changes_nothing(cluster, series, tmp_path):
    fuse = tmp_path / "fuse"

    def fetch(box):
        try:
            fuse.unlink()
        except FileNotFoundError:
            return series.data[box]
        psutil.Process().kill()

    def light_once(stage, fraction):
        if stage == "Correcting" and not lit:
            lit.append(fuse.touch())

    lit = []
    remote = replace(series, data=from_fetch(fetch, series.data.shape, np.float32))
    with fct.watch(light_once):
        result = fct.run(remote, tmp_path / "r.zarr", QUICK, scheduler=cluster.scheduler_address)
    assert lit and not fuse.exists()
    np.testing.assert_allclose(result.corrected, fct.run(series, None, QUICK).corrected, atol=1e-5)


def test_bad_input_on_a_worker_arrives_as_itself(cluster, series):
    broken = replace(series, data=np.full_like(series.data, np.nan))
    with pytest.raises(fct.InputError, match="not finite"):
        fct.run(broken, scheduler=cluster.scheduler_address)


def test_a_scheduler_that_does_not_answer_is_named(series, monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(fct.InputError, match=f"No Dask scheduler answers at {address}"):
            fct.run(series, scheduler=address)

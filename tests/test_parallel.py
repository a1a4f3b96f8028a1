"""Every kind of worker gives the same results, and survives what can be survived."""

import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import obspy
import pytest
from commands import DATA, EXAMPLE, hypoloc, repeated_example
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

import obspy_hypoloc as hl
from obspy_hypoloc._util.parallel import Workers
from obspy_hypoloc.io.checkpoint import ResumableFile
from obspy_hypoloc.pipeline import catalog


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(catalog.TableLocator, "batch_picks", 100)


def relocated(**options):
    catalog, stations = obspy.read_events(DATA / "picks.obs"), DATA / "stations.txt"
    hl.relocate(catalog, obspy.read_inventory(stations), DATA / "model.csv", **options)
    return [(e.origins[0].time, e.origins[0].origin_uncertainty) for e in catalog]


@pytest.mark.slow
def test_threads_and_processes_give_the_same_origins():
    alone = relocated(workers=1)
    assert relocated(workers=2) == alone
    for pool in (ThreadPoolExecutor(3), ProcessPoolExecutor(2, get_context("fork"))):
        with pool:
            assert relocated(executor=pool) == alone
    with pytest.raises(hl.SettingsError, match="executor must be"):
        relocated(executor=2)


class Squares:
    sent = 0

    def __call__(self, job):
        return job**2

    def __reduce__(self):
        Squares.sent += 1
        return Squares, ()


def test_the_work_is_sent_a_few_times_however_many_jobs_there_are():
    taken = []
    jobs = (taken.append(n) or n for n in range(300))
    with ProcessPoolExecutor(2, get_context("fork")) as pool:
        pool.submit(int).result()  # Started before there is any work to inherit.
        for number, square in enumerate(Workers(None, pool).map(Squares(), jobs)):
            assert square == number**2 and len(taken) <= number + 7
    assert len(taken) == 300 and 1 <= Squares.sent <= 12


def test_workers_keep_to_one_thread(monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS")

    def threads(_):
        return max(library["num_threads"] for library in threadpool_info())

    assert np.all(np.array(list(Workers(2).map(threads, range(6)))) == 1)


def test_a_dead_local_worker_is_one_clear_error():
    with pytest.raises(hl.HypolocError, match="a worker died"):
        list(Workers(2).map(lambda n: os._exit(1) if n == 3 else n, range(6)))


@pytest.mark.slow
def test_killing_a_dask_worker_loses_and_repeats_no_event(tmp_path, monkeypatch):
    command = ("locate", repeated_example(tmp_path, 10), *EXAMPLE, "--method", "geiger", "-o")
    hypoloc(*command, tmp_path / "alone.csv", "--workers", 1)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        victims, write = list(client.run(os.getpid).values())[:1], ResumableFile.write

        def write_and_kill(self, data, events=0):
            write(self, data, events)
            if victims and self.events > 40:
                os.kill(victims.pop(), signal.SIGKILL)

        monkeypatch.setattr(ResumableFile, "write", write_and_kill)
        hypoloc(*command, tmp_path / "dask.csv", "--scheduler", cluster.scheduler_address)
        assert not victims
        assert (tmp_path / "dask.csv").read_bytes() == (tmp_path / "alone.csv").read_bytes()
        assert relocated(executor=client, method="geiger") == relocated(workers=1, method="geiger")

import os
import platform
import signal
import socket
import subprocess
import sys

import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import bayes_stcar
from bayes_stcar import InputError, open_nowcast
from bayes_stcar.cli import main
from bayes_stcar.operations import cluster


@pytest.fixture(scope="module")
def client():
    """A scheduler and two worker processes on loopback. A worker that dies is restarted."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as workers,
        Client(workers, set_as_default=False) as client,
    ):
        yield client


def test_a_hindcast_on_the_cluster_gives_the_local_table(client, storm, tmp_path):
    options = {"method": "mle", "steps": 2, "members": 2, "seed": 1, "every": 3}
    remote = bayes_stcar.hindcast(
        storm, tmp_path / "dask.csv", scheduler=client, keep=tmp_path / "z", **options
    )
    pd.testing.assert_frame_equal(remote, bayes_stcar.hindcast(storm, tmp_path / "local.csv", **options))
    assert len(list((tmp_path / "z").iterdir())) == remote["issue_time"].nunique() == 3


@pytest.mark.filterwarnings("ignore:only 3 cycles")
def test_the_cluster_learns_the_local_priors(client, storm):
    options = {"model": bayes_stcar.Multiscale(scans=4), "seed": 1}
    remote, local = (bayes_stcar.learn(storm, scheduler=each, **options) for each in (client, None))
    xr.testing.assert_allclose(remote.dataset, local.dataset)


def test_the_command_gives_the_same_members_and_products_as_a_local_run(client, storm, tmp_path):
    storm.to_netcdf(tmp_path / "scans.nc")
    words = f"nowcast {tmp_path}/scans.nc --method mle --steps 2 --members 50 --seed 3 -q".split()
    cases = {"members.zarr": [], "products.zarr": ["--products"], "finer.zarr": ["--output-minutes", "4"]}
    for name, more in cases.items():
        assert main([*words, *more, "-o", f"{tmp_path}/{name}", "--scheduler", client.scheduler.address]) == 0
        assert main([*words, *more, "-o", f"{tmp_path}/local.nc"]) == 0
        xr.testing.assert_equal(xr.open_zarr(tmp_path / name).load(), xr.load_dataset(tmp_path / "local.nc"))
    assert not list(tmp_path.glob(".*"))


def test_killing_a_busy_worker_changes_no_member(client, quick_fit, tmp_path):
    process_ids, killed = client.run(os.getpid), []

    def kill_one(stage, done, total):
        busy = [address for address, tasks in client.processing().items() if tasks]
        if done and busy and not killed:
            killed.append(process_ids[busy[0]])
            os.kill(killed[0], signal.SIGKILL)

    quick_fit.write_forecast(tmp_path / "out.zarr", 4, 140, scheduler=client, progress=kill_one)
    assert killed
    xr.testing.assert_identical(open_nowcast(tmp_path / "out.zarr").load(), quick_fit.forecast(4, 140))


def test_a_scheduler_that_does_not_answer_is_named(quick_fit, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(InputError, match=f"no Dask scheduler answers at {address}"):
            quick_fit.write_forecast(tmp_path / "out.zarr", scheduler=address)
    assert not list(tmp_path.iterdir())


def test_members_from_a_cluster_need_zarr(client, quick_fit, tmp_path):
    with pytest.raises(InputError, match=r"must end in \.zarr"):
        quick_fit.write_forecast(tmp_path / "out.nc", scheduler=client)


NEW_PAGES = """
import resource
from bayes_stcar.runtime.memory import reusing_memory

def new_pages():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        bytearray(2**22)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

counts = [new_pages()]
with reusing_memory():
    counts.append(new_pages())
print(*counts, new_pages())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc reads this setting")
def test_a_worker_reuses_memory_during_a_task_and_has_its_own_setting_back_after():
    env = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    before, during, after = map(
        int, subprocess.check_output([sys.executable, "-c", NEW_PAGES], env=env).split()
    )
    assert 10 * during < min(before, after)

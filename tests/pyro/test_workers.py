"""``run_many`` on local processes, and on the user's executor."""

import functools
import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pyro
import pytest
import torch

from benchmarks.models import many
from torch_drghmc import DRGHMC, MCMC
from torch_drghmc._run import finished, workers

from ..helpers import assert_normal_mean_posterior, draws_of, normal_mean
from .test_many import CURVES, ROOT, assert_same_draws, run_many

psutil = pytest.importorskip("psutil")
pytestmark = pytest.mark.slow
SHIFT = 0.0


@functools.cache
def here():
    return run_many(many.dose_response, CURVES)


def running_workers():
    children = [child.cmdline() for child in psutil.Process().children(recursive=True)]
    return [line for line in children if any("LokyProcess" in part for part in line)]


def test_two_workers_give_the_same_draws_through_ctrl_c_and_a_resume(tmp_path, monkeypatch):
    save, saves = finished.FinishedFits.save, []

    def interrupting(*args):
        saves.append(save(*args))
        if len(saves) == 3:
            assert len(running_workers()) == 2
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(finished.FinishedFits, "save", interrupting)
    with pytest.warns(UserWarning, match="Interrupted: keeping the 3 of 10 fits"):
        run_many(many.dose_response, CURVES, checkpoint=tmp_path, workers=2)
    assert not running_workers()
    fits = run_many(many.dose_response, CURVES, checkpoint=tmp_path, workers=2)
    assert list(fits) == list(CURVES) and len(saves) == 10 and not running_workers()
    assert_same_draws(fits, here())
    assert fits["b"].log_likelihood()["y"].shape[2:] == (9,)


def test_a_dask_cluster_gives_the_same_draws():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", **options) as cluster:
        with distributed.Client(cluster) as client:
            fits = run_many(many.dose_response, CURVES, workers=client.get_executor())
            with pytest.raises(TypeError, match="client.get_executor"):
                MCMC(DRGHMC(normal_mean), workers=client)
    assert len(fits) == 10
    assert_same_draws(fits, here())


def test_a_worker_that_dies_costs_only_its_own_data_set_and_a_closure_sees_the_globals(tmp_path):
    parent, marker = os.getpid(), tmp_path / "died"

    def model(y, fate=None):
        if os.getpid() != parent and (fate == "always" or (fate and not marker.exists())):
            marker.touch() if fate == "once" else None
            os._exit(9)
        normal_mean(y - pyro.param("shift", torch.zeros(())))

    y = torch.randn(4, dtype=torch.float64)
    data = {"once": (y, "once"), "always": (y, "always"), "lock": threading.Lock(), "bad": 3}
    try:
        torch.set_default_dtype(torch.float64)
        pyro.param("shift", torch.tensor(5.0))
        with pytest.warns(UserWarning, match="3 of 6 data sets could not be fitted"):
            fits = run_many(model, data | {"a": y, "b": y}, workers=2)
    finally:
        torch.set_default_dtype(torch.float32)
    assert list(fits) == ["once", "a", "b"] and not running_workers()
    assert "worker died" in str(fits.errors["always"]) and "sent" in str(fits.errors["lock"])
    for fit in fits.values():
        assert_normal_mean_posterior(draws_of(fit)["mu"], y - 5)


def shifted(y):
    normal_mean(y + SHIFT)


def test_a_global_that_the_workers_lack_is_refused(monkeypatch):
    monkeypatch.setitem(globals(), "SHIFT", 3.0)
    with pytest.raises(ValueError, match="other terms in the workers than here, at y"):
        run_many(shifted, [torch.ones(2)], workers=1)
    assert not running_workers()


def test_an_executor_that_breaks_costs_no_data_set():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), os._exit, (9,)) as pool:
        with pytest.warns(UserWarning, match="executor has broken"):
            fits = run_many(many.dose_response, CURVES, workers=pool)
    assert len(fits) == 10
    assert_same_draws(fits, here())


def test_threads_serve_as_an_executor_with_few_jobs_at_once_and_a_stale_folder_is_refused(
    monkeypatch, tmp_path
):
    monkeypatch.setattr(workers, "_FOR_AN_EXECUTOR", 3)
    some = dict([*CURVES.items()][:4])
    with ThreadPoolExecutor(2) as pool:
        fits = run_many(many.dose_response, some, workers=pool, checkpoint=tmp_path)
        with pytest.raises(ValueError, match="The fit 'a' differs"):
            run_many(many.dose_response, {"a": CURVES["b"]}, workers=pool, checkpoint=tmp_path)
    assert len(fits) == 4
    assert_same_draws(fits, here())


def test_a_row_of_a_large_tensor_is_sent_alone():
    assert len(workers.dumps(torch.zeros(1000, 1000)[3])) < 5000


@pytest.mark.parametrize("bad", [0, -1, 1.5, "two"])
def test_what_is_no_number_of_workers(bad):
    with pytest.raises((TypeError, ValueError), match="workers"):
        MCMC(DRGHMC(normal_mean), workers=bad)


CELL = """
import pyro, pyro.distributions as dist, torch
from torch_drghmc import DRGHMC, MCMC

noise = 0.1

def model(y):
    pyro.sample("y", dist.Normal(pyro.sample("mu", dist.Normal(0.0, 100.0)), noise), obs=y)

fits = MCMC(DRGHMC(model), seed=0, workers=2).run_many(torch.arange(4.0))
print([round(mean) for mean in fits.table()["mean"]])
"""


def test_a_model_of_a_notebooks_cell():
    manager, kernel = pytest.importorskip("jupyter_client.manager").start_new_kernel(cwd=ROOT)
    shown = []
    try:
        reply = kernel.execute_interactive(CELL, timeout=300, output_hook=shown.append)
    finally:
        kernel.stop_channels()
        manager.shutdown_kernel(now=True)
    assert reply["content"]["status"] == "ok", reply["content"]
    assert "[0, 1, 2, 3]" in "".join(message["content"].get("text", "") for message in shown)

"""A run beside others: forks, threads, one checkpoint folder, and a container's memory."""

import io
import multiprocessing
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_drghmc._native import library, machine
from torch_drghmc._run import storage

from ..helpers import assert_normal, fit, normal, normal_mean, quiet_sample

FORKING = """
import os, torch
from torch_drghmc import sample
torch.set_num_threads(2)
x = torch.randn(2000, 20)
def run():
    log_prob = lambda b: -b.square().sum(-1) / 2 - (b @ x.T / 30).cosh().log().sum(-1)
    sample(log_prob, torch.zeros(128, 20), 2, warmup_steps=0, compile=False, disable_progbar=True)
run()
if not (child := os.fork()):
    __import__("signal").alarm(60)
    run()
    os._exit(0)
raise SystemExit(os.waitpid(child, 0)[1] != 0)
"""


@pytest.mark.slow
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
def test_a_forked_child_runs_after_its_parent_has_used_threads():
    subprocess.run([sys.executable, "-c", FORKING], cwd=Path(__file__).parents[2], check=True)


def test_runs_in_threads_leave_the_warning_filters_alone():
    quiet_sample(normal, torch.randn(64, 2))  # Lazy imports add filters of their own.
    before, y = list(warnings.filters), torch.tensor([1.0, 2.0])

    def run(index):
        return (
            fit(normal_mean, y).result if index % 2 else quiet_sample(normal, torch.randn(128, 2))
        )

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(run, range(8)))
    assert warnings.filters == before
    assert_normal(results[0].draws, 0.0, 1.0)
    assert_normal(results[1].draws, 1.0, 3**-0.5)


def test_a_second_run_in_one_checkpoint_folder_is_refused(tmp_path):
    refusals = []

    def intrude(kernel, params, stage, index):
        if (stage, index) == ("Warmup", 3):
            with pytest.raises(ValueError, match="another run is using it") as refusal:
                quiet_sample(normal, torch.randn(64, 2), checkpoint=tmp_path)
            refusals.append(str(refusal.value))

    first = fit(normal_mean, torch.ones(2), checkpoint=tmp_path, hook_fn=intrude).result
    assert str(tmp_path) in refusals[0]
    assert torch.equal(
        fit(normal_mean, torch.ones(2), checkpoint=tmp_path).result.draws, first.draws
    )


@pytest.mark.skipif(sys.platform != "linux", reason="no cgroups")
def test_room_is_what_a_cgroup_has_left(tmp_path, monkeypatch):
    for name, text in {"max": "9000", "current": "7000", "stat": "inactive_file 500\n"}.items():
        (tmp_path / f"memory.{name}").write_text(text)
    monkeypatch.setattr(storage, "CGROUP", tmp_path)
    assert storage.available_bytes(torch.device("cpu")) == 2500


def test_a_library_from_other_sources_is_refused(monkeypatch):
    assert not library.load().is_stale
    monkeypatch.setattr(library, "source_checksum", lambda: 1)
    monkeypatch.setattr(library, "load", library.load.__wrapped__)
    with pytest.warns(UserWarning, match="other C sources.*Install torch_drghmc again"):
        assert quiet_sample(normal, torch.randn(64, 2)).route == "torch"


def test_a_bug_in_lowering_is_never_silent(monkeypatch):
    monkeypatch.setattr(machine, "Routine", lambda *arguments, **keywords: [][0])
    with pytest.warns(UserWarning, match="failed to lower.*IndexError.*report"):
        assert quiet_sample(normal, torch.randn(64, 2)).route == "torch"


def test_a_summary_on_a_console_that_has_only_ascii(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    result = fit(lambda: pyro.sample("μ", dist.Normal(0.0, 1.0))).result
    monkeypatch.setattr(sys, "stdout", console)
    result.summary()
    assert b"128 chains x 30 draws" in console.buffer.getvalue()


@pytest.mark.parametrize("count", [1, 5, 6, 9, 10])
def test_the_draws_and_their_copy_never_outgrow_the_room_that_was_checked(count, monkeypatch):
    monkeypatch.setattr(storage, "_MOVED_ELEMENTS", 60)
    store = storage.DrawStore(7, 10, 4, torch.float32, torch.device("cpu"))
    written = torch.rand(7, count, 4), torch.rand(7, count, 3)
    store.write(0, *written)
    kept = store.close(count)
    assert all(k.is_contiguous() and k.equal(w) for k, w in zip(kept, written, strict=True))
    assert (kept[0].data_ptr() == store.values.data_ptr()) == (count > 5)

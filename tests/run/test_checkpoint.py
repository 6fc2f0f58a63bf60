import errno
import os
import random
import shutil
import signal
import subprocess
import sys
import time
import uuid
from pathlib import Path

import numpy as np
import pytest
import torch

from torch_drghmc import ConvergenceWarning, Result
from torch_drghmc._base import archive
from torch_drghmc._engine.engine import Engine

from .. import resumable
from ..helpers import assert_mean, assert_normal, exact_eight_schools, fit, normal_mean
from ..resumable import log_prob, run
from ..whitening.test_runs import assert_exact

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
NEVER = ("none", -1)


@pytest.fixture(autouse=True)
def often(monkeypatch):
    resumable.save_often(monkeypatch.setattr)


def start(folder, death, *rank):
    command = [sys.executable, "-m", "tests.resumable", *map(str, (folder, *death, *rank))]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    return subprocess.Popen(command, cwd=ROOT, stderr=subprocess.PIPE, text=True, env=environment)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_same(one, other):
    for name in ("draws", "log_prob", "num_grad_evals", "num_warmup_grad_evals", "num_accepted"):
        assert torch.equal(getattr(one, name), getattr(other, name))


def test_killed_runs_resume_bit_for_bit(tmp_path):
    folder, chance = tmp_path / "run", random.Random(0)
    for death in [("state", 5), ("draws", 2), ("state", 2)]:
        process = start(folder, death)
        errors = process.communicate()[1]
        assert process.returncode == -signal.SIGKILL, errors
    assert_same(run(folder), run())
    folder = tmp_path / "at random"
    for _ in range(2):
        before, process = set(folder.glob("*.npz")), start(folder, NEVER)
        while set(folder.glob("*.npz")) <= before and process.poll() is None:
            time.sleep(0.01)
        time.sleep(chance.uniform(0, 0.4))
        process.kill()
        process.communicate()
    assert_same(run(folder), run())


def test_extension_needs_no_warm_up_and_rewrites_no_draws(tmp_path):
    first = run(tmp_path, 12, seed=None)
    saved = {name: data for name, data in contents(tmp_path).items() if "draws" in name}
    sizes = {path.stat().st_size for path in tmp_path.glob("state*")}
    longer = run(tmp_path, 48, seed=None)
    assert torch.equal(longer.draws[:, :12], first.draws)
    assert torch.equal(longer.num_warmup_grad_evals, first.num_warmup_grad_evals)
    assert saved.items() <= contents(tmp_path).items()
    assert abs(next(tmp_path.glob("state*")).stat().st_size - sizes.pop()) < 100
    assert_normal(longer.draws, 3.0, [1.0, 0.1])


def test_moments_resume(tmp_path):
    run(tmp_path, 8, keep="moments")
    assert torch.equal(run(tmp_path, keep="moments").chain_mean, run(keep="moments").chain_mean)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    with pytest.MonkeyPatch.context() as patch:
        resumable.save_often(patch.setattr)
        run(folder, 12)
    return folder


@pytest.fixture
def copy(finished, tmp_path):
    return Path(shutil.copytree(finished, tmp_path / "copy"))


def flip_a_byte(path):
    data = bytearray(path.read_bytes())
    data[200] ^= 1
    path.write_bytes(data)


def plant_a_pickle(path):
    np.savez(path, header=np.array([print], dtype=object))


@pytest.mark.parametrize(
    ("keywords", "damage", "message"),
    [
        ({"log_prob": lambda x: log_prob(x + 1e-3)}, None, "another model or other data"),
        ({"damping": 0.5}, None, r"other damping \(None, now 0.5\)"),
        ({"seed": 9}, None, "another seed"),
        ({"num_samples": 3}, None, "more than num_samples"),
        ({}, ("state*", flip_a_byte), "damaged"),
        ({}, ("state*", lambda path: path.write_bytes(b"")), "damaged"),
        ({}, ("state*", plant_a_pickle), "damaged"),
        ({}, ("state*", Path.unlink), "damaged"),
        ({}, ("draws*", flip_a_byte), "damaged"),
        ({}, ("draws*", Path.unlink), "missing"),
    ],
)
def test_refusals_leave_the_checkpoint_untouched(copy, keywords, damage, message):
    if damage:
        damage[1](next(copy.glob(damage[0])))
    before = contents(copy)
    with pytest.raises(ValueError, match=message):
        run(copy, **keywords)
    assert contents(copy) == before


def test_later_format_is_refused(copy, monkeypatch):
    monkeypatch.setattr(archive, "VERSION", 0)
    with pytest.raises(ValueError, match="format version 5.*Upgrade"):
        run(copy)


def test_other_data_is_refused_by_mcmc(tmp_path):
    y, options = (
        torch.tensor([1.0, 2.0]),
        {"checkpoint": tmp_path, "num_samples": 2, "warmup_steps": 0},
    )
    assert_same(fit(normal_mean, y, **options).result, fit(normal_mean, y, **options).result)
    with pytest.raises(ValueError, match="other data"):
        fit(normal_mean, y.flip(0), **options)


def test_full_disk_keeps_the_last_good_checkpoint(copy, monkeypatch):
    def full(file, **arrays):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    before = contents(copy)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left.*intact"):
        patch.setattr(np, "savez", full)
        run(copy)
    assert contents(copy) == before
    assert_same(run(copy), run())


def test_unwritable_path(tmp_path):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(OSError, match="Could not write the checkpoint"):
        run(tmp_path / "file" / "run")
    with pytest.raises(ValueError, match="is a file"):
        run(tmp_path / "file")


def test_ctrl_c(tmp_path, monkeypatch):
    advance, calls = Engine.advance, []

    def interrupt_at(count):
        def counting(*arguments, **keywords):
            calls.append(None)
            if len(calls) == count:
                signal.raise_signal(signal.SIGINT)
            return advance(*arguments, **keywords)

        calls.clear()
        monkeypatch.setattr(Engine, "advance", counting)

    interrupt_at(0)
    whole = run()
    interrupt_at(len(calls))
    with pytest.warns(UserWarning, match=r"keeping the 2\d of 24 draws.*resumes"):
        partial = run(tmp_path / "late")
    assert torch.equal(partial.draws, whole.draws[:, : partial.num_samples])
    assert_same(run(tmp_path / "late"), whole)
    interrupt_at(6)
    with pytest.raises(KeyboardInterrupt, match="before the first draw"):
        run(tmp_path / "early")
    assert_same(run(tmp_path / "early"), whole)


@pytest.mark.parametrize("phase", ["warmup", "sampling"])
def test_version_1_checkpoint(phase, tmp_path):
    stored = ROOT / "tests" / "format_v1"
    folder = shutil.copytree(stored / phase, tmp_path / phase)
    result = run(folder, 30)
    assert_normal(result.draws, 3.0, [1.0, 0.1])
    if phase == "sampling":
        assert torch.equal(result.draws[:, :8], Result.load(stored / "result.npz").draws)


def test_version_1_result():
    result = Result.load(ROOT / "tests" / "format_v1" / "result.npz")
    assert (result.route, result.compiled) == ("torch", False)
    assert result.diagnostics()["x"]["mean"].allclose(torch.tensor(3.0).double(), atol=0.3)


# As written, a chain can linger in the neck, and the run then rightly says so.
@pytest.mark.filterwarnings("ignore:The chains disagree about tau")
def test_a_version_1_checkpoint_of_a_hierarchy_stays_as_written(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "format_v1_hierarchy", tmp_path / "run")
    mcmc = resumable.hierarchy(folder, 60)
    assert "reparameterize" not in mcmc.result.tuning
    assert_mean(mcmc.result.samples["tau"], exact_eight_schools()["tau"])


@pytest.mark.parametrize("phase", ["warmup", "sampling"])
def test_version_2_checkpoint(phase, tmp_path):
    stored = ROOT / "tests" / "format_v2"
    result = resumable.hierarchy(shutil.copytree(stored / phase, tmp_path / phase), 60).result
    saved = Result.load(stored / "result.npz")
    assert "reparameterize" in result.tuning and "reparameterize" in saved.tuning
    assert_mean(result.samples["tau"], exact_eight_schools()["tau"])
    assert phase == "warmup" or torch.equal(result.draws[:, :4], saved.draws)


def test_two_ranks_learn_one_centring_and_stop_together(tmp_path):
    endings = two_ranks(tmp_path / "hierarchy")
    assert [code for _, code in endings] == [0, 0], endings
    first, second, whole = (
        Result.load(tmp_path / f"hierarchy-{n}.npz") for n in ("0", "1", "0-all")
    )
    assert repr(first.tuning) == repr(second.tuning) and "reparameterize" in first.tuning
    assert not whole.warnings and whole.diagnostics()["tau"]["ess_tail"] >= 6000
    assert first.diagnostics()["tau"]["nested_r_hat"] < 1.01
    assert_mean(whole.samples["tau"], exact_eight_schools()["tau"])


@pytest.mark.parametrize("phase", ["warmup", "sampling"])
def test_version_3_checkpoint(phase, tmp_path):
    stored = ROOT / "tests" / "format_v3"
    result = resumable.jumping(shutil.copytree(stored / phase, tmp_path / phase), 60)
    saved = Result.load(stored / "result.npz")
    assert len(saved.mode_weights) == len(result.mode_weights) == 2 and saved.notes
    assert_mean(result.draws[..., 0] > 0, 0.3)
    assert phase == "warmup" or torch.equal(result.draws[:, :8], saved.draws)


def test_a_version_2_checkpoint_keeps_its_problems_and_its_precision(tmp_path, monkeypatch):
    folder = shutil.copytree(ROOT / "tests" / "format_v2" / "sampling", tmp_path / "run")
    path, message = next(folder.glob("state*")), "tau runs off to infinity."
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", 2)
        patch.setattr(archive, "MIGRATIONS", ())
        content = archive.read(path, "checkpoint")
        content["state"]["warmup"] |= {"widened": True, "problems": [message]}
        archive.write(path, "checkpoint", content)
    with pytest.warns(ConvergenceWarning):
        result = resumable.hierarchy(folder, 60).result
    assert result.warnings == (message,) and result.draws.dtype == torch.float32
    assert_mean(result.samples["tau"], exact_eight_schools()["tau"])


def test_two_ranks_jump_between_the_same_modes(tmp_path):
    endings = two_ranks(tmp_path / "jumping")
    assert [code for _, code in endings] == [0, 0], endings
    first, whole = (Result.load(tmp_path / f"jumping-{n}.npz") for n in ("1", "0-all"))
    is_narrow = whole.draws[..., 0] > 0
    assert_mean(is_narrow, 0.3)
    torch.testing.assert_close(first.mode_weights[1], is_narrow.double().mean())


def test_two_ranks_refit_load_and_predict(tmp_path):
    endings = two_ranks(tmp_path / "refit")
    assert [code for _, code in endings] == [0, 0], endings
    whole = Result.load(tmp_path / "refit-0-all.npz").samples
    assert_mean(whole["mu"], exact_eight_schools()["mu"])
    theta = torch.cat([torch.load(tmp_path / f"refit-{rank}.pt")["theta"] for rank in "01"])
    noise = (theta.view_as(whole["theta"]) - whole["mu"][..., None]) / whole["tau"][..., None]
    assert_mean(noise**2, 1.0)
    assert_mean(noise[:16] * noise[16:], 0.0)


def test_two_ranks_redraw_and_keep_the_same_copy(tmp_path):
    endings = two_ranks(tmp_path / "redrawing")
    assert [code for _, code in endings] == [0, 0], endings
    resumable.assert_redrawn_and_folded(Result.load(tmp_path / "redrawing-0-all.npz"))


@pytest.mark.parametrize("phase", ["warmup", "sampling"])
def test_version_4_checkpoint(phase, tmp_path):
    stored = ROOT / "tests" / "format_v4"
    result = resumable.redrawing(shutil.copytree(stored / phase, tmp_path / phase), 60)
    resumable.assert_redrawn_and_folded(result)
    saved = Result.load(stored / "result.npz")
    assert phase == "warmup" or torch.equal(result.draws[:, :8], saved.draws)


@pytest.mark.parametrize("phase", ["warmup", "sampling"])
def test_version_4_checkpoints_with_a_whitening_and_with_jumps(phase, tmp_path):
    for name, resume in (("whitening", resumable.whitened), ("jumps", resumable.jumping)):
        stored = resumable.copy_of(f"format_v4_{name}", tmp_path)
        result, saved = resume(stored / phase, 60), Result.load(stored / "result.npz")
        assert phase == "warmup" or torch.equal(result.draws[:, :8], saved.draws)
        if name == "jumps":
            assert_mean(result.draws[..., 0] > 0, 0.3)
        else:
            assert_exact(result.samples)


def test_version_3_checkpoints_of_a_clamped_density_go_on_under_the_true_one(tmp_path):
    stored = shutil.copytree(ROOT / "tests" / "format_v3_clamp", tmp_path / "stored")
    assert_normal(resumable.clamped(stored / "warmup", 60).draws, -29.0, 1.0)
    for count in (40, 60):  # The second time, it has been saved in the present format.
        with pytest.warns(ConvergenceWarning, match="from an older release"):
            draws = resumable.clamped(stored / "sampling", count).draws
    assert_normal(draws[:, :8], -30.0, 1.0, least_ess=50)
    assert_normal(draws[:, 20:], -29.0, 1.0)


def two_ranks(folder, deaths=(NEVER, NEVER)):
    store = (folder.parent / uuid.uuid4().hex).as_uri()
    processes = [start(folder, death, rank, store) for rank, death in enumerate(deaths)]
    return [(process.communicate(timeout=200)[1], process.returncode) for process in processes]


def test_two_ranks_share_a_run_and_survive_a_death(tmp_path):
    endings = two_ranks(tmp_path / "whole")
    assert [code for _, code in endings] == [0, 0], endings
    first, second, whole = (Result.load(tmp_path / f"whole-{n}.npz") for n in ("0", "1", "0-all"))
    assert (len(first.draws), len(second.draws)) == (32, 33)
    assert torch.equal(whole.draws, torch.cat([first.draws, second.draws]))
    assert len(whole.draws[:, -1].unique(dim=0)) == 65
    assert_normal(whole.draws, 3.0, [1.0, 0.1])
    assert repr(first.tuning) == repr(second.tuning) and not whole.warnings
    torch.testing.assert_close(second.diagnostics()["x"]["mean"], whole.draws.double().mean((0, 1)))

    for death in [("state", 6), ("draws", 2)]:
        (errors, code), _ = two_ranks(tmp_path / "broken", (NEVER, death))
        assert code == 1 and "lost contact with another rank" in errors
    assert [code for _, code in two_ranks(tmp_path / "broken")] == [0, 0]
    assert_same(Result.load(tmp_path / "broken-1-all.npz"), whole)


def test_a_run_that_picks_its_chains_keeps_those_of_its_checkpoint(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("torch_drghmc._pyro.drivers.mcmc.pick_chains", lambda *_: 12)
        first = resumable.hierarchy(tmp_path, None, num_chains=None).result
    again = resumable.hierarchy(tmp_path, None, num_chains=None).result
    assert len(first.draws) == 12 and torch.equal(again.draws, first.draws)

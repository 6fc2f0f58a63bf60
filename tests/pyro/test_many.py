"""``MCMC.run_many`` and ``Fits``."""

import os
import pickle
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks.models import many, standard
from torch_drghmc import DRGHMC, MCMC, ConvergenceWarning, Fits
from torch_drghmc._pyro.drivers.fits import arguments_by_label
from torch_drghmc._run import campaign, finished

from .. import resumable
from ..helpers import assert_normal_mean_posterior, draws_of, normal_mean

ROOT = Path(__file__).parents[2]
CURVES = dict(zip("abcdefghij", many.dose_response_data([8, 9, 9, 12, 24] * 2, 0), strict=True))


def run_many(model, datasets, kernel=None, **keywords):
    keywords = {"seed": 0, "disable_progbar": True} | keywords
    return MCMC(DRGHMC(model, **kernel or {}), **keywords).run_many(datasets)


def assert_same_draws(one, other):
    for label, fit in one.items():
        assert torch.equal(fit.result.draws, other[label].result.draws), label


@pytest.mark.parametrize("compile", ["auto", False])
def test_each_fit_has_its_own_posterior_whatever_its_rows_and_units(compile):
    data = [shift + torch.randn(rows) for rows in (1, 7, 300) for shift in (0, 50, -1000)]
    fits = run_many(normal_mean, iter(data), {"compile": compile})
    assert isinstance(fits, Fits) and list(fits) == list(range(9)) and not fits.errors
    for label, fit in fits.items():
        assert fit.result.route == ("native" if compile else "torch") and fit.num_chains == 16
        assert_normal_mean_posterior(draws_of(fit)["mu"], data[label], least_ess=800)


def test_the_forms_of_an_entry_and_latents_of_unlike_shapes():
    def model(y, prior=1.0):
        with pyro.plate("units", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, prior)), 1.0), obs=y)

    y = torch.tensor([4.0, -4.0, 2.0])
    fits = run_many(model, {"one": y[:1], ("a", 1): (y[:2], 3.0), 5: {"prior": 0.1, "y": y}})
    for label, size, share in (("one", 1, 0.5), (("a", 1), 2, 0.9), (5, 3, 0.0099)):
        found = fits[label].diagnostics()["x"]
        assert ((found["mean"] - share * y[:size]).abs() < 4.5 * found["mcse"]).all()
    table = fits.table(0.5)
    assert list(table) == [
        "label", "parameter", "mean", "std", "median", "25.0%", "75.0%", "mcse", "ess_bulk",
        "ess_tail", "r_hat", "verdict",
    ]  # fmt: skip
    assert {len(column) for column in table.values()} == {6} and set(table["verdict"]) == {"good"}
    assert (table["label"][2], table["parameter"][2]) == (("a", 1), "x[1]")
    with pytest.raises(TypeError):
        fits["two"] = None


@pytest.mark.parametrize("name", ["curves", "schools"])
def test_a_fits_draws_depend_on_neither_the_other_data_sets_nor_the_threads(name):
    model, data = many.dose_response, CURVES
    if name == "schools":
        model, data = standard.eight_schools, dict(enumerate(many.schools_data(10, 1)[0]))
    fits, labels, threads = run_many(model, data), list(data), torch.get_num_threads()
    assert_same_draws(run_many(model, {label: data[label] for label in labels[:2:-2]}), fits)
    try:
        torch.set_num_threads(3)
        assert_same_draws(run_many(model, data), fits)
    finally:
        torch.set_num_threads(threads)
    again = pickle.loads(pickle.dumps(fits[labels[1]]))
    again.run(*data[labels[1]])
    assert torch.equal(again.result.draws, fits[labels[1]].result.draws)


def flat_unless_observed(y):
    mu = pyro.sample("mu", dist.ImproperUniform(dist.constraints.real, (), ()))
    with pyro.plate("rows", len(y)), pyro.poutine.mask(mask=y != 0):
        pyro.sample("y", dist.Normal(mu, 1.0), obs=y)


def test_refused_and_hard_data_sets_change_no_other_and_give_one_warning(capsys):
    sound = {"a": torch.ones(3), "z": torch.ones(4)}
    data = {"nan": torch.full((3,), torch.nan), "improper": torch.zeros(3), "none": None} | sound
    with pytest.warns(
        ConvergenceWarning, match="1 of 5 fits.*'improper'(.|\n)*2 of 5 data"
    ) as told:
        fits = run_many(flat_unless_observed, data)
    assert len(told) == 1 and list(fits) == ["improper", "a", "z"] and "nan" not in fits
    assert (
        list(fits.errors) == ["nan", "none"] and "infinity" in fits["improper"].result.warnings[0]
    )
    with pytest.raises(ValueError, match="'y' has NaN"):
        fits["nan"]
    assert_same_draws(run_many(flat_unless_observed, sound), fits)
    fits.summary()
    shown = capsys.readouterr().out
    for text in ("2  good", "1  do not trust", "2  could not", "runs off", "'improper': do not"):
        assert text in shown
    with pytest.raises(ValueError, match="'y' has NaN"):
        run_many(flat_unless_observed, [data["nan"], None])


@pytest.mark.parametrize(
    ("datasets", "error"), [([], ValueError), (3, TypeError), ("ab", TypeError)]
)
def test_what_is_no_collection_of_data_sets(datasets, error):
    with pytest.raises(error, match="datasets"):
        run_many(normal_mean, datasets)


def test_a_fit_is_a_whole_driver_and_the_call_shows_one_line(capsys):
    pytest.importorskip("arviz")
    fit = run_many(many.dose_response, CURVES, disable_progbar=False)["b"]
    assert capsys.readouterr().err.count("\n") == 1
    assert fit.to_arviz(log_likelihood=True).log_likelihood["y"].shape == (16, fit.num_samples, 9)
    assert set(fit.transforms) == set(fit.get_samples()) and fit.result.seconds["setup"] > 0


def test_memory_is_bounded_or_the_call_is_refused_at_once(monkeypatch):
    fits = run_many(many.dose_response, CURVES, keep="moments", save_params=["middle"])
    assert fits["a"].result.draws is None and fits.table()["parameter"] == ["middle"] * 10
    monkeypatch.setattr(campaign, "available_bytes", lambda device: 10**8)
    monkeypatch.setattr(campaign.Run, "execute", None)
    with pytest.raises(MemoryError, match="10,000 fits like the first"):
        run_many(many.dose_response, [CURVES["a"]] * 10_000)


def test_ctrl_c_returns_the_finished_fits_and_the_checkpoint_keeps_them(tmp_path, monkeypatch):
    whole, save, saves = run_many(many.dose_response, CURVES), finished.FinishedFits.save, []

    def interrupting(*args):
        saves.append(save(*args))
        if len(saves) == 3:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(finished.FinishedFits, "save", interrupting)
    threads = threading.active_count()
    with pytest.warns(UserWarning, match="Interrupted: keeping the 3 of 10 fits"):
        part = run_many(many.dose_response, CURVES, checkpoint=tmp_path)
    assert len(part) == 3 and threading.active_count() == threads
    assert_same_draws(part, whole)
    assert_same_draws(whole, run_many(many.dose_response, CURVES, checkpoint=tmp_path, seed=None))
    assert len(saves) == 10


def test_a_checkpoint_of_another_call_is_refused(tmp_path):
    def shifted(y):
        normal_mean(y + 1)

    data = [torch.randn(3), torch.randn(4)]
    run_many(normal_mean, data, checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.glob("*.npz")}
    for model, datasets, keywords, reason in (
        (normal_mean, data[::-1], {}, "other data"),
        (shifted, data, {}, "another model"),
        (normal_mean, data, {"seed": 1}, "another seed"),
        (normal_mean, data, {"target_ess": 2000}, "other target_ess"),
    ):
        with pytest.raises(ValueError, match=reason):
            run_many(model, datasets, checkpoint=tmp_path, **keywords)
    with pytest.raises(ValueError, match="made by run_many"):
        MCMC(DRGHMC(normal_mean), checkpoint=tmp_path, disable_progbar=True).run(data[0])
    assert before == {path: path.read_bytes() for path in tmp_path.glob("*.npz")}


def test_a_folder_of_format_4_resumes(tmp_path):
    folder = resumable.copy_of("format_v4", tmp_path) / "many"
    before = {path: path.read_bytes() for path in folder.glob("*.npz")}
    data = {"a": torch.ones(4), "b": torch.zeros(3), "new": torch.ones(2)}
    for label, fit in resumable.many(folder, normal_mean, data).items():
        assert_normal_mean_posterior(draws_of(fit)["mu"], data[label], least_ess=50)
    assert all(path.read_bytes() == content for path, content in before.items())
    assert len([*folder.glob("*.npz")]) == len(before) + 1


def test_a_hook_may_score_another_fit():
    other, scores = run_many(normal_mean, [torch.ones(2)])[0], []

    def hook(kernel, params, stage, index):
        scores.extend(other.log_likelihood().values() if (stage, index) == ("Sample", 0) else ())

    assert len(run_many(normal_mean, [torch.ones(3)] * 2, hook_fn=hook)) == len(scores) == 2


def test_a_long_call_on_idle_cores_says_once_that_there_are_workers(monkeypatch, caplog):
    monkeypatch.setattr(campaign, "_cores", lambda: 64)
    run_many(normal_mean, [torch.ones(3)] * 5)
    assert not caplog.records
    monkeypatch.setattr(campaign, "_LONG_SECONDS", 0)
    run_many(normal_mean, [torch.ones(3)] * 6)
    assert ["workers=64" in record.message for record in caplog.records] == [True]


def child(folder, rank):
    """A rank of -1 is a lone process that dies after its fourth fit."""
    save, saves = finished.FinishedFits.save, []

    def dying(*args):
        saves.append(save(*args))
        if len(saves) == 4:
            os._exit(9)

    if rank < 0:
        finished.FinishedFits.save = dying
        run_many(many.dose_response, CURVES, checkpoint=f"{folder}/fits")
    torch.distributed.init_process_group("gloo", f"file://{folder}/meet", rank=rank, world_size=2)
    keywords = {"checkpoint": f"{folder}/fits", "process_group": torch.distributed.group.WORLD}
    fits = run_many(many.dose_response, CURVES | {"bad": 3}, **keywords)
    assert list(fits.errors) == ["bad"]
    Path(folder, f"{rank}.pickle").write_bytes(pickle.dumps(fits))
    torch.distributed.destroy_process_group()


@pytest.mark.slow
def test_a_killed_call_resumes_on_two_ranks_and_each_gets_every_fit(tmp_path):
    def start(rank):
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        command = [
            sys.executable,
            "-c",
            f"from {__name__} import child; child({str(tmp_path)!r}, {rank})",
        ]
        return subprocess.Popen(command, cwd=ROOT, env=environment)

    assert start(-1).wait(300) == 9 and len([*tmp_path.glob("fits/fit-*.npz")]) == 4
    assert [child.wait(300) for child in [start(0), start(1)]] == [0, 0]
    whole = run_many(many.dose_response, CURVES)
    for rank in range(2):
        fits = pickle.loads((tmp_path / f"{rank}.pickle").read_bytes())
        assert list(fits) == list(CURVES)
        assert_same_draws(fits, whole)


@pytest.mark.parametrize("kind", ["generator", "iterable", "dataset"])
@pytest.mark.parametrize("blank", [torch.zeros(2), np.zeros(2)], ids=["tensor", "array"])
def test_a_source_that_refills_one_buffer_gives_each_data_set(kind, blank):
    class Dataset:
        def __getitem__(self, place):
            blank[:] = range(3)[place]
            return (blank,)

    class Iterable:
        def __iter__(self):
            return iter(Dataset())

    source = {"generator": iter(Dataset()), "iterable": Iterable(), "dataset": Dataset()}[kind]
    assert [args[0].tolist() for args, _ in arguments_by_label(source).values()] == [
        [0, 0], [1, 1], [2, 2],
    ]  # fmt: skip

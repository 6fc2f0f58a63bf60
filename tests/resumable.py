"""A run for tests to kill: ``python -m tests.resumable FOLDER PATTERN COUNT [RANK STORE]``."""

import datetime
import math
import os
import shutil
import signal
import sys
import warnings
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import torch
import torch.distributed

from benchmarks.models import latent
from examples.eight_schools import model as eight_schools
from torch_drghmc import DRGHMC, MCMC
from torch_drghmc._run import checkpoint, driver

from .helpers import EIGHT_SCHOOLS, assert_mean, fit, normal, quiet_sample


def log_prob(x):
    return normal((x - 3) * torch.tensor([1.0, 10.0]))


def run(folder=None, num_samples=24, log_prob=log_prob, **keywords):
    init = torch.linspace(-2, 2, 130).view(65, 2)
    return quiet_sample(log_prob, init, num_samples, checkpoint=folder, **keywords)


def hierarchy(folder, num_samples, **keywords):
    keywords = {"num_chains": 32, "checkpoint": folder, "num_samples": num_samples} | keywords
    return fit(eight_schools, *EIGHT_SCHOOLS, **keywords)


def refit(folder, rank, **group):
    """Each rank loads its own file again, and saves its predictions."""
    mcmc = hierarchy(folder, 100, start_from=hierarchy(None, 20, **group), **group)
    (result := mcmc.result).save(f"{folder}-{rank}.npz")
    mcmc.load(f"{folder}-{rank}.npz", *EIGHT_SCHOOLS)
    torch.save(mcmc.predictive(resample=["theta", "effect"])(*EIGHT_SCHOOLS), f"{folder}-{rank}.pt")
    return result


def two_modes(x):
    """The one at 3 has a weight of 0.3. The gradient needs guards, and the sum float64."""
    narrow = normal((x - 3) / 0.2) + math.log(0.3 / 0.2**2)
    return torch.logaddexp(narrow, normal(x + 9) + math.log(0.7)) + (0 * x[:, 0]).sqrt() + 1e7


def jumping(folder, num_samples, **keywords):
    init = torch.linspace(-0.2, 0.2, 64).view(32, 2) + torch.tensor([[3.0], [-9.0]]).repeat(16, 1)
    return quiet_sample(two_modes, init, num_samples, checkpoint=folder, **keywords)


def plateau_and_sign():
    """Half of the mass of s is on a plateau. The sign of m is free."""
    s, m = pyro.sample("s", dist.Gamma(0.001, 0.001)), pyro.sample("m", dist.Normal(0.0, 3.0))
    pyro.sample("count", dist.Poisson(10 + s), obs=torch.tensor(24.0, device=s.device))
    pyro.sample("y", dist.Normal(m * m, 0.2), obs=torch.tensor(4.0, device=s.device))


def redrawing(folder, num_samples, **keywords):
    keywords = {"num_chains": 32, "checkpoint": folder, "num_samples": num_samples} | keywords
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The posterior has copies")
        return fit(plateau_and_sign, **keywords).result


def assert_redrawn_and_folded(result):
    s, m = (result.samples[name].cpu() for name in "sm")
    assert_mean(s, 6.59)  # by quadrature
    assert m.std() < 0.06 and "copies" in result.notes[0] and not result.warnings


def beyond_the_clamp():
    """The posterior is Normal(-29, 1). Under torch's clamp it is the prior."""
    a = pyro.sample("a", dist.Normal(-30.0, 1.0))
    pyro.sample("y", dist.Bernoulli(a.sigmoid()), obs=torch.tensor(1.0))


def clamped(folder, num_samples, **keywords):
    keywords = {"num_chains": 32, "checkpoint": folder, "num_samples": num_samples} | keywords
    return fit(beyond_the_clamp, **keywords).result


def whitened(folder, num_samples, **keywords):
    keywords = {"num_chains": 16, "checkpoint": folder, "num_samples": num_samples} | keywords
    return fit(latent.walk(300), **keywords).result


def by_weights(y):
    """The shares are Dirichlet(2 + counts). Format 4 capped each weight at 1."""
    weights = pyro.sample("weights", dist.Gamma(2.0, 0.5).expand([2]).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Categorical(weights), obs=y)


LABELS = torch.arange(2).repeat_interleave(torch.tensor([4, 32]))


def weighted(folder, num_samples, **keywords):
    keywords = {"num_chains": 32, "checkpoint": folder, "num_samples": num_samples} | keywords
    return fit(by_weights, LABELS, **keywords).result


def many(folder, model, datasets, **keywords):
    mcmc = MCMC(DRGHMC(model), 20, num_chains=16, seed=0, checkpoint=folder, **keywords)
    return mcmc.run_many(datasets)


def copy_of(stored, folder):
    return shutil.copytree(Path(__file__).parent / stored, folder / stored)


def save_often(assign=setattr):
    """At every round of warm-up, and after every four draws."""
    assign(checkpoint, "INTERVAL", 0)
    assign(checkpoint, "_WORK_PER_SAVE", 0)
    assign(driver, "_STRETCH_ELEMENTS", 65 * 5 * 4)


def die_in_write(pattern, count):
    """SIGKILL halfway through a write: the ``count``-th to a file with ``pattern`` in its name."""
    save, seen = np.savez, []

    def dying(file, **arrays):
        save(file, **arrays)
        seen.extend([file] * (pattern in Path(file.name).name))
        if len(seen) == count:
            file.truncate(file.tell() // 2)
            os.kill(os.getpid(), signal.SIGKILL)

    np.savez = dying


if __name__ == "__main__":
    folder, pattern, count, *rank = sys.argv[1:]
    torch.set_num_threads(1)
    save_often()
    die_in_write(pattern, int(count))
    if not rank:
        run(folder).save(f"{folder}.npz")
    else:
        torch.distributed.init_process_group(
            "gloo", rank[1], datetime.timedelta(seconds=120), world_size=2, rank=int(rank[0])
        )
        group = {"process_group": torch.distributed.group.WORLD}
        if folder.endswith("hierarchy"):
            result = hierarchy(folder, None, num_chains=129, target_ess=6000, **group).result
        elif folder.endswith("refit"):
            result = refit(folder, rank[0], **group)
        elif folder.endswith("jumping"):
            result = jumping(folder, 100, **group)
        elif folder.endswith("redrawing"):
            result = redrawing(folder, 100, **group)
        else:
            result = run(folder, **group)
        result.save(f"{folder}-{rank[0]}.npz")
        result.gather().save(f"{folder}-{rank[0]}-all.npz")
        torch.distributed.destroy_process_group()

"""Textbook hierarchies, written centred, against NumPyro's NUTS on both hand-written forms."""

import functools
import time
import warnings

import numpy as np

from . import cli, data

SCALES = ("tau", "tau_other", "sigma", "sigmasq")


class Language:
    """What a model needs of Pyro or NumPyro, so that it is written once."""

    def __init__(self, ppl, dist, arrays, centred=True):
        self.sample, self.dist, self.arrays, self.centred = ppl.sample, dist, arrays, centred

    def effects(self, name, loc, scale, size, df=None):
        family = self.dist.Normal if df is None else functools.partial(self.dist.StudentT, df)
        if self.centred:
            return self.sample(name, family(loc, scale).expand([size]).to_event(1))
        return loc + scale * self.sample(name, family(0.0, 1.0).expand([size]).to_event(1))

    def scale(self, name):
        return self.sample(name, self.dist.HalfNormal(1.0))

    def mean(self, name="mu"):
        return self.sample(name, self.dist.Normal(0.0, 5.0))

    def observe(self, mean, y):
        self.sample("y", self.dist.Normal(mean, self.scale("sigma")).to_event(1), obs=y)


def surgical(m, n, r):
    mu = m.sample("mu", m.dist.Normal(0.0, 1000.0))
    sigmasq = m.sample("sigmasq", m.dist.InverseGamma(0.001, 0.001))
    b = m.effects("b", mu, sigmasq**0.5, len(n))
    m.sample("r", m.dist.Binomial(n, logits=b).to_event(1), obs=r)


def heavy_tailed(m, n, r):
    b = m.effects("b", m.mean(), m.scale("tau"), len(n), df=4.0)
    m.sample("r", m.dist.Binomial(n, logits=b).to_event(1), obs=r)


def varying_slopes(m, group, x, y):
    a = m.effects("a", m.mean(), m.scale("tau"), 85)
    b = m.effects("b", m.mean("mu_b"), m.scale("tau_other"), 85)
    m.observe(a[group] + b[group] * x, y)


def correlated_slopes(m, group, x, y):
    stack = m.arrays.stack
    mean, scales = stack([m.mean(), m.mean("mu_b")]), stack([m.scale("tau"), m.scale("tau_other")])
    factor = scales[:, None] * m.sample("factor", m.dist.LKJCholesky(2, 2.0))
    if m.centred:
        prior = m.dist.MultivariateNormal(mean, scale_tril=factor)
        line = m.sample("line", prior.expand([85]).to_event(1))
    else:
        line = (
            mean + m.sample("line", m.dist.Normal(0.0, 1.0).expand([85, 2]).to_event(2)) @ factor.T
        )
    m.observe(line[group, 0] + line[group, 1] * x, y)


def crossed(m, group, other, y):
    a = m.effects("a", 0.0, m.scale("tau"), 30)
    b = m.effects("b", 0.0, m.scale("tau_other"), 15)
    m.observe(m.mean() + a[group] + b[other], y)


def three_levels(m, group, other, y):
    top = m.effects("top", m.mean(), m.scale("tau"), 8)
    m.observe(m.effects("middle", top[other], m.scale("tau_other"), 48)[group], y)


DESIGNS = (varying_slopes, correlated_slopes, crossed, three_levels)
TARGETS = (
    "surgical",
    "heavy_tailed",
    *(f"{design.__name__}_{data}" for design in DESIGNS for data in ("weak", "strong")),
)


def load(target, posteriordb=None):
    """The model, and its data as NumPy arrays."""
    random = np.random.default_rng(2024)
    if target == "surgical":
        counts = data.read_posteriordb(posteriordb, "data/data", "surgical_data")
        return surgical, {name: np.array(counts[name], float) for name in "nr"}
    if target == "heavy_tailed":
        n, logits = random.integers(10, 80, 20), -1 + 0.35 * random.standard_t(4, 20)
        return heavy_tailed, {
            "n": 1.0 * n,
            "r": 1.0 * random.binomial(n, 1 / (1 + np.exp(-logits))),
        }
    name, _, strength = target.rpartition("_")
    model = next(design for design in DESIGNS if design.__name__ == name)
    spread, each = (0.2, 3) if strength == "weak" else (1.0, 20)

    def effects(size):
        return random.normal(0, spread, size)

    if model is crossed:
        group, other = (random.integers(size, size=30 * each) for size in (30, 15))
        mean, arrays = effects(30)[group] + effects(15)[other], {"other": other}
    elif model is three_levels:
        group, other = random.integers(48, size=48 * each), np.arange(48) // 6
        mean, arrays = (effects(8)[other] + effects(48))[group], {"other": other}
    else:
        group, x = random.integers(85, size=85 * each), random.normal(size=85 * each)
        mean, arrays = effects(85)[group] + (effects(85) - 0.5)[group] * x, {"x": x}
    return model, arrays | {"group": group, "y": random.normal(1 + mean, 1)}


def bound(target, posteriordb=None):
    import pyro
    import pyro.distributions
    import torch

    model, arrays = load(target, posteriordb)
    tensors = {name: torch.tensor(a) for name, a in arrays.items()}
    tensors = {name: t.float() if t.is_floating_point() else t for name, t in tensors.items()}
    return functools.partial(model, Language(pyro, pyro.distributions, torch), **tensors)


def described(samples, gradients):
    """The least ESS for each 1,000 gradients, and the moments of the logs of the scales."""
    import torch

    from torch_drghmc import diagnostics

    draws = {name: torch.tensor(np.asarray(value)) for name, value in samples.items()}
    draws.pop("factor", None)  # It has constant entries.
    logs = torch.stack([draws[name].double().log() for name in SCALES if name in draws], -1)
    moments = torch.cat([logs, (logs - logs.mean((0, 1))).square()], -1)
    least = min(float(diagnostics.ess(value, "bulk").min()) for value in draws.values())
    return {
        "ess_per_1000": 1000 * least / gradients,
        "moments": moments.mean((0, 1)),
        "errors": diagnostics.mcse(moments),
    }


def by_nuts(target, posteriordb, centred, draws, acceptance):
    import jax
    import numpyro

    jax.config.update("jax_enable_x64", True)
    model, arrays = load(target, posteriordb)
    language = Language(numpyro, numpyro.distributions, jax.numpy, centred)
    kernel = numpyro.infer.NUTS(
        functools.partial(model, language, **arrays), target_accept_prob=acceptance
    )
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0), extra_fields=["num_steps"])
    gradients = int(mcmc.get_extra_fields()["num_steps"].sum())
    return described(mcmc.get_samples(group_by_chain=True), gradients)


def by_us(target, posteriordb, seed):
    from torch_drghmc import DRGHMC, MCMC

    mcmc = MCMC(
        DRGHMC(bound(target, posteriordb)), 200, num_chains=64, seed=seed, disable_progbar=True
    )
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mcmc.run()
    result, seconds = mcmc.result, time.perf_counter() - started
    return described(result.samples, int(result.num_grad_evals.sum())) | {
        "warmup": result.num_warmup_grad_evals.double().mean(),
        "seconds": seconds,
        "warnings": result.warnings,
    }


def main():
    parser = cli.parser(__doc__, TARGETS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[11, 12, 13])
    options = parser.parse_args()
    cli.fuse_jax_loops()
    columns = (
        "NUTS, centred",
        "NUTS, non-centred",
        "ours",
        "warm-up gradients",
        "largest z",
        "warned",
    )
    cli.print_row("target", *columns, header=True)
    for target in options.targets:
        if target == "surgical" and options.posteriordb is None:
            continue

        def run(name, function, *arguments, target=target):
            compute = functools.partial(function, target, options.posteriordb, *arguments)
            return cli.recorded(options, f"hierarchy-{target}-{name}", compute)

        nuts = [run(f"nuts-{centred}", by_nuts, centred, 4000, 0.8) for centred in (True, False)]
        truth = run("reference", by_nuts, False, 12_000, 0.95)
        ours = [run(seed, by_us, seed) for seed in options.seeds]
        errors = [
            np.subtract(r["moments"], truth["moments"]) / np.hypot(r["errors"], truth["errors"])
            for r in ours
        ]
        cli.print_row(
            target,
            *(f"{r['ess_per_1000']:.3g}" for r in nuts),
            f"{np.median([r['ess_per_1000'] for r in ours]):.3g}",
            f"{np.median([r['warmup'] for r in ours]):,.0f}",
            f"{np.abs(errors).max():.1f}",
            f"{sum(bool(r['warnings']) for r in ours)} of {len(ours)}",
        )


if __name__ == "__main__":
    main()

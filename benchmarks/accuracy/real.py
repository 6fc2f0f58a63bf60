"""Real models to an ESS of 1,000 on defaults, beside Stan on the same core."""

import time
from pathlib import Path

import numpy as np
import torch

from torch_drghmc._base.estimators import by_ranks

from ..harness import cli
from ..harness.running import default_run
from ..models.real import MODELS, bound, read
from ..references import uk_drivers

_WARMUP, _CHAINS = 500, 2


def moments(draws):
    """Of {site: (chains, draws, ...)}, with positive values in logs."""
    found = {}
    for name, values in draws.items():
        values = torch.as_tensor(np.asarray(values), dtype=torch.float64)
        values = values.reshape(*values.shape[:2], -1)
        is_scale = name.startswith(("sigma", "sd", "tau", "caux", "lambda")) and (values > 0).all()
        values = values.log() if is_scale else values
        ess = by_ranks(values)[:, :2].nan_to_num(np.inf).amin(-1)
        found[name] = {"mean": values.mean((0, 1)), "sd": values.std((0, 1)), "ess": ess}
    return found


def ours(name, seed, options):
    mcmc, seconds, told = default_run(bound(name, options.posteriordb), seed, options.limit)
    record = {"seconds": seconds, "told": told}
    if mcmc is not None:
        result = mcmc.result
        record["sites"], record["warned"] = moments(result.samples), bool(result.warnings)
        record["gradients"] = int(result.num_grad_evals.sum())
    return record


def stan(name, options):
    """Its time to an ESS of 1,000 is that of its warm-up, and of draws at the rate measured."""
    import stanli

    program = MODELS[name].facts["stan"]
    root = Path(options.posteriordb)
    root = root / "posterior_database" if (root / "posterior_database").exists() else root
    raw = read(name, root)
    began = time.process_time()
    model = stanli.Model(stan_file=str(root / "models" / "stan" / f"{program}.stan"), data=raw)
    built = time.process_time()
    sizes = {"chains": _CHAINS, "warmup": _WARMUP, "samples": options.draws}
    fit = model.sample(
        **sizes, seed=options.seeds[0], parallel_chains=1, save_warmup=True, refresh=0
    )
    seconds = time.process_time() - built
    steps = fit.sampler_stats[..., stanli.SAMPLER_COLUMNS.index("n_leapfrog__")]
    sampling = seconds * steps[:, _WARMUP:].sum() / steps.sum()
    draws = {site: np.asarray(fit.draws(site))[:, -options.draws :] for site in fit.variables}
    wanted = _declared(bound(name, root))
    sites = moments({site: draws[site] for site in wanted if site in draws})
    return {"setup": built - began + seconds - sampling, "sampling": sampling, "sites": sites}


def _declared(model):
    from torch_drghmc._pyro.model.bound import BoundModel
    from torch_drghmc._pyro.model.isolation import isolated

    with isolated(0):
        return BoundModel(model, (), {}, {}, None).latents


def ours_record(name, seed, options):
    return cli.recorded(options, f"real-{name}-{seed}", lambda: ours(name, seed, options))


def least_ess(record):
    return min(min(site["ess"]) for site in record["sites"].values())


def largest_z(run, reference):
    """The difference in a mean, in standard errors of the two runs."""
    found = []
    for name, theirs in reference["sites"].items():
        own, theirs = ({k: np.array(v) for k, v in s.items()} for s in (run["sites"][name], theirs))
        error = np.sqrt(own["sd"] ** 2 / own["ess"] + theirs["sd"] ** 2 / theirs["ess"])
        found.append(np.nanmax(np.abs(own["mean"] - theirs["mean"]) / error))
    return max(found)


def main():
    parser = cli.parser(__doc__, MODELS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[11, 12, 13])
    parser.add_argument("--limit", type=float, default=300, help="CPU seconds for a run of ours")
    parser.add_argument("--draws", type=int, default=1000, help="for each of Stan's chains")
    parser.add_argument("--without-stan", action="store_true")
    options = parser.parse_args()
    if options.posteriordb is None:
        parser.error("this needs --posteriordb")
    cli.one_quiet_thread()
    columns = ("unwarned", "seconds", "ESS per 1,000 gradients", "Stan's seconds", "Stan's ESS")
    cli.print_row("model", *columns, "largest z", header=True)
    ratios = []
    for name in options.targets:
        runs = [ours_record(name, seed, options) for seed in options.seeds]
        ended, seconds = (
            [run for run in runs if "sites" in run],
            np.median([r["seconds"] for r in runs]),
        )
        rate = [1000 * least_ess(run) / run["gradients"] for run in ended]
        cells = [f"{sum(not run['warned'] for run in ended)} of {len(runs)}"]
        cells += [f"{seconds:.1f}", f"{np.median(rate):.3g}"] if ended else ["unfinished", ""]
        if name == "uk_drivers":
            raw = read(name, options.posteriordb)
            exact = cli.recorded(options, f"real-{name}-exact", lambda r=raw: uk_drivers.moments(r))
            z = max((largest_z(run, {"sites": exact}) for run in ended), default=np.nan)
            cells += ["", "", f"{z:.1f}"]
        elif not options.without_stan:
            theirs = cli.recorded(options, f"real-{name}-stan", lambda n=name: stan(n, options))
            stans = theirs["setup"] + theirs["sampling"] * 1000 / least_ess(theirs)
            z = f"{max(largest_z(run, theirs) for run in ended):.1f}" if ended else ""
            cells += [f"{stans:.1f}", f"{least_ess(theirs):,.0f}", z]
            ratios += [seconds / stans] * (len(ended) == len(runs))
        cli.print_row(name, *cells)
    if ratios:
        print(f"\nOur time over Stan's, as a geometric mean: {cli.geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main()

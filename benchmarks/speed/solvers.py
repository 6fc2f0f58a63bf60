"""Two ODE models through each library's own adaptive Dormand-Prince solver, to an ESS of 1,000.

Seconds are wall time, with compilation. A peer runs two chains, and its draws count at their rate.
"""

import time

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torchdiffeq import odeint

from torch_drghmc import DRGHMC, MCMC, diagnostics

from ..harness import cli

TOLERANCES = {"rtol": 1e-5, "atol": 1e-6}
SPREAD, NOISE, _WARMUP, _DRAWS = 0.2, 0.15, 300, 700
# The slopes are valid in Python, and in Stan once their indices count from one. The last two of
# the parameters are the start.
CASES = {
    "lotka_volterra": (
        ["(p[0] - p[1] * x[1]) * x[0]", "(p[3] * x[0] - p[2]) * x[1]"],
        [0.55, 0.028, 0.8, 0.024, 33.0, 6.0],
        20,
    ),
    "sir": (["-p[0] * x[0] * x[1]", "(p[0] * x[0] - p[1]) * x[1]"], [0.6, 0.2, 1.0, 0.01], 30),
}
_STAN = """
functions {{ vector slope(real t, vector x, vector p) {{ return [{slopes}]'; }} }}
data {{ int rows; int size; vector[size] typical; array[rows] real times; matrix[rows, 2] y; }}
parameters {{ vector[size] z; }}
model {{
  vector[size] p = typical .* exp({spread} * z);
  array[rows] vector[2] path =
    ode_rk45_tol(slope, tail(p, 2), 0.0, times, {rtol}, {atol}, 100000, p);
  z ~ std_normal();
  for (t in 1:rows) y[t] ~ lognormal(log(path[t]'), {noise});
}}"""


def solved(case, z, xp, solve):
    slopes, typical, rows = CASES[case]
    slope = eval(f"lambda x, p: [{', '.join(slopes)}]")
    p = xp.asarray(typical) * xp.exp(SPREAD * z)
    return solve(lambda x: xp.stack(slope(x, p)), p[-2:], xp.arange(rows + 1.0))[1:]


def by_torch(slope, start, times):
    return odeint(lambda _, x: slope(x), start, times, **TOLERANCES)


def ours(case, y, seed):
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([len(CASES[case][1])]).to_event(1))
        path = solved(case, z, torch, by_torch)
        pyro.sample("y", dist.LogNormal(path.log(), NOISE).to_event(2), obs=y)

    mcmc, began = MCMC(DRGHMC(model), seed=seed, disable_progbar=True), time.perf_counter()
    mcmc.run()
    return mcmc.result.draws, time.perf_counter() - began, 0.0


def stan(case, y, seed):
    import stanli

    slopes, typical, rows = CASES[case]
    text = ", ".join(slopes)
    for index in range(3, -1, -1):
        text = text.replace(f"[{index}]", f"[{index + 1}]")
    code = _STAN.format(slopes=text, spread=SPREAD, noise=NOISE, **TOLERANCES)
    data = {"rows": rows, "size": len(typical), "typical": typical, "y": y.tolist()}
    times = [time.perf_counter()]
    model = stanli.Model(stan_code=code, data=data | {"times": np.arange(1.0, rows + 1).tolist()})
    for draws in (1, _DRAWS):
        times.append(time.perf_counter())
        fit = model.sample(chains=2, warmup=_WARMUP, samples=draws, seed=seed, refresh=0)
    built, warm, whole = np.diff([*times, time.perf_counter()])
    return torch.as_tensor(fit.draws("z")), built + warm, whole - warm


def numpyro(case, y, seed):
    import jax
    import numpyro as ppl
    from jax.experimental import ode

    def by_jax(slope, start, times):
        return ode.odeint(lambda x, _: slope(x), start, times, **TOLERANCES, mxstep=10_000)

    def model():
        z = ppl.sample("z", ppl.distributions.Normal().expand([len(CASES[case][1])]))
        level = jax.numpy.log(solved(case, z, jax.numpy, by_jax))
        ppl.sample("y", ppl.distributions.LogNormal(level, NOISE), obs=y.numpy())

    sizes = {"num_warmup": _WARMUP, "num_samples": _DRAWS, "num_chains": 2}
    mcmc = ppl.infer.MCMC(ppl.infer.NUTS(model), progress_bar=False, **sizes)
    began = time.perf_counter()
    mcmc.run(jax.random.PRNGKey(seed))
    draws = torch.from_numpy(np.array(mcmc.get_samples(group_by_chain=True)["z"]))
    # Its compilation cannot be told from its draws, so further draws are taken to be free.
    return draws, time.perf_counter() - began, 0.0


def main():
    parser = cli.parser(__doc__, CASES)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    cli.fuse_jax_loops()
    import numpyro as ppl

    ppl.set_host_device_count(2)
    cli.print_row("model", "sampler", "seconds", "least ESS", "largest z against ours", header=True)
    for case in options.targets:
        torch.manual_seed(0)
        path = solved(case, torch.randn(len(CASES[case][1])) / 2, torch, by_torch)
        y, first = path * (NOISE * torch.randn_like(path)).exp(), None
        for sampler in (ours, stan, numpyro):
            draws, fixed, sampling = sampler(case, y, options.seed)
            ess = min(float(diagnostics.ess(draws, kind).min()) for kind in ("bulk", "tail"))
            mean, error = found = draws.double().mean((0, 1)), diagnostics.mcse(draws.double())
            first = first or found
            z = ((mean - first[0]).abs() / error.hypot(first[1])).max()
            seconds = fixed + sampling * 1000 / ess
            cli.print_row(case, sampler.__name__, f"{seconds:.1f}", f"{ess:,.0f}", f"{z:.1f}")


if __name__ == "__main__":
    main()

"""Harder posteriors of posteriordb, as a Pyro user would write them. Each is parameterized as its
Stan program is."""

import functools

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints

from . import data
from .registry import Suite
from .writing import draw, observe


def read(name, posteriordb):
    if posteriordb is None:
        raise data.NeedsPosteriordb(name)
    return data.read_posteriordb(posteriordb, "data/data", MODELS[name].facts["data_set"])


def bound(name, posteriordb):
    raw = read(name, posteriordb)
    tensors = {key: torch.tensor(value, dtype=torch.float32) for key, value in raw.items()}
    return functools.partial(MODELS[name].function, tensors)


MODELS = Suite("real", bound)


def flat(name, support, *shape):
    return pyro.sample(name, dist.ImproperUniform(support, (), shape))


def index(column):
    return column.long() - 1


def normal(name, scale, *shape):
    return draw(name, dist.Normal(0.0, scale), *shape)


def uniform(name, low, high, *shape):
    return draw(name, dist.Uniform(float(low), float(high)), *shape)


def half_t(df, scale):
    return dist.FoldedDistribution(dist.StudentT(df, 0.0, scale))


def sum_to_zero(name, size):
    free = flat(f"{name}_free", constraints.real_vector, size - 1)
    whole = torch.cat([free, -free.sum(0, keepdim=True)])
    pyro.factor(f"{name}_prior", dist.Normal(0.0, 3.0).log_prob(whole).sum())
    return whole


@MODELS.register(data_set="GLMM_Poisson_data", stan="GLMM_Poisson_model")
def glmm_poisson(d):
    year = d["year"]
    alpha, sigma = uniform("alpha", -20, 20), uniform("sigma", 0, 5)
    beta1, beta2, beta3 = (uniform(f"beta{k}", -10, 10) for k in (1, 2, 3))
    with pyro.plate("year", len(year)):
        eps = pyro.sample("eps", dist.Normal(0.0, sigma))
        log_rate = alpha + beta1 * year + beta2 * year**2 + beta3 * year**3 + eps
        pyro.sample("obs", dist.Poisson(log_rate.exp()), obs=d["C"])


@MODELS.register(data_set="GLMM_data", stan="GLMM1_model")
def glmm1(d):
    mu, sd = normal("mu_alpha", 10.0), uniform("sd_alpha", 0, 5)
    with pyro.plate("site", int(d["nsite"])):
        alpha = pyro.sample("alpha", dist.Normal(mu, sd))
    observe(dist.Poisson(alpha[index(d["obssite"])].exp()), d["obs"])


@MODELS.register(data_set="rats_data", stan="rats_model")
def rats(d):
    mu_alpha, mu_beta = normal("mu_alpha", 100.0), normal("mu_beta", 100.0)
    sigma_y, sigma_alpha, sigma_beta = (
        flat(f"sigma_{n}", constraints.positive) for n in ("y", "alpha", "beta")
    )
    with pyro.plate("rat", int(d["N"])):
        alpha = pyro.sample("alpha", dist.Normal(mu_alpha, sigma_alpha))
        beta = pyro.sample("beta", dist.Normal(mu_beta, sigma_beta))
    rat = index(d["rat"])
    observe(dist.Normal(alpha[rat] + beta[rat] * (d["x"] - d["xbar"]), sigma_y), d["y"])


def germination(d, scale, effect):
    a0, a1, a2, a12 = (normal(f"alpha{k}", scale) for k in (0, 1, 2, 12))
    logits = a0 + a1 * d["x1"] + a2 * d["x2"] + a12 * d["x1"] * d["x2"] + effect
    observe(dist.Binomial(d["N"], logits=logits), d["n"])


@MODELS.register(data_set="seeds_data", stan="seeds_model")
def seeds(d):
    tau = pyro.sample("tau", dist.Gamma(1e-3, 1e-3))
    with pyro.plate("dish", int(d["I"])):
        b = pyro.sample("b", dist.Normal(0.0, tau.rsqrt()))
    germination(d, 1000.0, b)


@MODELS.register(data_set="surgical_data", stan="surgical_model")
def surgical(d):
    mu = normal("mu", 1000.0)
    variance = pyro.sample("sigmasq", dist.InverseGamma(1e-3, 1e-3))
    with pyro.plate("hospital", int(d["N"])):
        b = pyro.sample("b", dist.Normal(mu, variance.sqrt()))
        pyro.sample("obs", dist.Binomial(d["n"], logits=b), obs=d["r"])


@MODELS.register(data_set="radon_mn", stan="radon_hierarchical_intercept_centered")
def radon(d):
    sigma_alpha, sigma_y = (pyro.sample(f"sigma_{n}", dist.HalfNormal(1.0)) for n in ("alpha", "y"))
    mu, beta = normal("mu_alpha", 10.0), normal("beta", 10.0, 2)
    with pyro.plate("county", int(d["J"])):
        alpha = pyro.sample("alpha", dist.Normal(mu, sigma_alpha))
    mean = alpha[index(d["county_idx"])] + beta[0] * d["log_uppm"] + beta[1] * d["floor_measure"]
    observe(dist.Normal(mean, sigma_y), d["log_radon"])


@MODELS.register(data_set="election88", stan="election88_full")
def election88(d):
    black, female = d["black"], d["female"]
    x = torch.stack([torch.ones_like(black), black, female, d["v_prev_full"], female * black], 1)
    logits = x @ normal("beta", 100.0, 5)
    for name, group in zip("abcde", ("age", "edu", "age_edu", "state", "region_full"), strict=True):
        sigma = uniform(f"sigma_{name}", 0, 100)
        with pyro.plate(group, int(d[f"n_{group}"])):
            logits = logits + pyro.sample(name, dist.Normal(0.0, sigma))[index(d[group])]
    observe(dist.Bernoulli(logits=logits), d["y"])


@MODELS.register(data_set="M0_data", stan="M0_model")
def m0(d):
    omega, p = uniform("omega", 0, 1), uniform("p", 0, 1)
    observe(dist.ZeroInflatedDistribution(dist.Binomial(d["T"], p), gate=1 - omega), d["y"].sum(1))


@MODELS.register(data_set="Mh_data", stan="Mh_model")
def mh(d):
    omega, p, sigma = uniform("omega", 0, 1), uniform("mean_p", 0, 1), uniform("sigma", 0, 5)
    with pyro.plate("animal", int(d["M"])):
        logits = p.logit() + sigma * pyro.sample("eps_raw", dist.Normal(0.0, 1.0))
        caught = dist.ZeroInflatedDistribution(dist.Binomial(d["T"], logits=logits), gate=1 - omega)
        pyro.sample("obs", caught, obs=d["y"])


def abilities(d):
    """By a slip of precedence, the Stan programs scale even a binary covariate by two sds."""
    w = d["W"]
    w = torch.cat([w[:, :1], (w[:, 1:] - w.mean(0)[1:]) / (2 * w.std(0)[1:])], 1)
    weights = draw("lambda_adj", dist.StudentT(3.0, 0.0, 1.0), w.shape[1])
    with pyro.plate("person", len(w)):
        theta = pyro.sample("theta", dist.Normal(w @ weights, 1.0))
    with pyro.plate("item", int(d["I"])):
        alpha = pyro.sample("alpha", dist.LogNormal(1.0, 1.0))
    item = index(d["ii"])
    return alpha[item] * theta[index(d["jj"])] - sum_to_zero("beta", int(d["I"]))[item]


@MODELS.register(data_set="fims_Aus_Jpn_irt", stan="2pl_latent_reg_irt")
def irt_2pl(d):
    observe(dist.Bernoulli(logits=abilities(d)), d["y"])


@MODELS.register(data_set="uk_drivers", stan="state_space_stochastic_level_stochastic_seasonal")
def uk_drivers(d):
    """The level is bounded, and the bounds bind, so its steps cannot be sites of their own."""
    y = d["y"]
    mu = uniform("mu", y.mean() - 3 * y.std(), y.mean() + 3 * y.std(), len(y))
    seasonal = flat("seasonal", constraints.real_vector, len(y))
    beta, weight = flat("beta", constraints.real), flat("lambda", constraints.real)
    sigma = flat("sigma", constraints.positive_ordered_vector, 3)
    pyro.factor("sigma_prior", dist.StudentT(4.0, 0.0, 1.0).log_prob(sigma).sum())
    pyro.factor(
        "seasons", dist.Normal(0.0, sigma[0]).log_prob(seasonal.unfold(0, 12, 1).sum(1)).sum()
    )
    pyro.factor("level", dist.Normal(mu[:-1], sigma[1]).log_prob(mu[1:]).sum())
    observe(dist.Normal(mu + beta * d["x"] + weight * d["w"] + seasonal, sigma[2]), y)


@MODELS.register(data_set="traffic_accident_nyc", stan="bym2_offset_only")
def bym2(d):
    n = int(d["N"])
    beta0, sigma = normal("beta0", 1.0), pyro.sample("sigma", dist.HalfNormal(1.0))
    rho = pyro.sample("rho", dist.Beta(0.5, 0.5))
    theta, phi = normal("theta", 1.0, n), flat("phi", constraints.real_vector, n)
    pyro.factor("icar", -0.5 * (phi[index(d["node1"])] - phi[index(d["node2"])]).square().sum())
    pyro.factor("centre", dist.Normal(0.0, 0.001 * n).log_prob(phi.sum()))
    effect = (1 - rho).sqrt() * theta + (rho / d["scaling_factor"]).sqrt() * phi
    observe(dist.Poisson(d["E"] * (beta0 + sigma * effect).exp()), d["y"])


@MODELS.register(data_set="ovarian", stan="logistic_regression_rhs")
def horseshoe(d):
    size = int(d["d"])
    tau = pyro.sample("tau", half_t(d["nu_global"], 2 * d["scale_global"]))
    slab = d["slab_scale"] ** 2 * pyro.sample(
        "caux", dist.InverseGamma(d["slab_df"] / 2, d["slab_df"] / 2)
    )
    with pyro.plate("gene", size):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        local = pyro.sample("lambda", half_t(d["nu_local"], 1.0))
    beta = z * tau * (slab * local**2 / (slab + tau**2 * local**2)).sqrt()
    observe(dist.Bernoulli(logits=normal("beta0", d["scale_icept"]) + d["x"] @ beta), d["y"])


def mixture(weights, mu, sigma, y):
    observe(dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(mu, sigma)), y)


@MODELS.register(data_set="normal_2", stan="normal_mixture")
def normal_mixture(d):
    theta = uniform("theta", 0, 1)
    mixture(torch.stack([theta, 1 - theta]), normal("mu", 10.0, 2), 1.0, d["y"])


@MODELS.register(data_set="hmm_gaussian_simulated", stan="hmm_gaussian")
def hmm_gaussian(d):
    """The Stan program gives the first point to all states at once, so pi1 keeps its prior."""
    k, y = int(d["K"]), d["y"]
    start = pyro.sample("pi1", dist.Dirichlet(torch.ones(k)))
    moves = pyro.sample("A", dist.Dirichlet(torch.ones(k, k)).to_event(1))
    emission = dist.Normal(
        flat("mu", constraints.ordered_vector, k), flat("sigma", constraints.positive, k)
    )
    pyro.factor("first", emission.log_prob(y[0]).sum())
    pyro.sample("obs", dist.DiscreteHMM(start.log(), moves.log(), emission), obs=y[1:])


@MODELS.register(data_set="pilots", stan="pilots")
def pilots(d):
    """Two crossed factors, each with a mean of its own. The data fix only the sum of the two."""
    effects = 0
    for name, size, column in (("a", "n_groups", "group_id"), ("b", "n_scenarios", "scenario_id")):
        sigma, mu = uniform(f"sigma_{name}", 0, 100), normal(f"mu_{name}", 1.0)
        effects = effects + draw(name, dist.Normal(10 * mu, sigma), int(d[size]))[index(d[column])]
    observe(dist.Normal(effects, uniform("sigma_y", 0, 100)), d["y"])

"""Draw a small Pyro model at random: its source code, and its exact log density.

A model has a curve with a parameter x, perhaps a gain or an offset, and perhaps a noise scale. The
exact density is written apart from the source, in float64 and in logs, so it has no clamps.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy import special, stats


class Prior(NamedTuple):
    """In terms of u, the unconstrained value."""

    code: str
    log_density: Callable
    quantile: Callable
    value: Callable  # from u
    unconstrained: Callable
    representable: tuple = (-math.inf, math.inf)  # the range of u that float32 can tell apart


class Generated(NamedTuple):
    source: str  # defines `model`, which takes no arguments
    priors: dict  # of the sites that quadrature judges
    truth: dict  # the values of u that made the data
    log_likelihood: Callable  # of those sites' values, each (points,)
    tags: tuple  # what was drawn, for the tables

    def model(self):
        scope = {}
        exec(compile(self.source, "<generated>", "exec"), scope)
        return scope["model"]


def _short(value):
    return float(f"{value:.4g}")


def _on_the_line(code, law):
    return Prior(code, law.logpdf, law.ppf, lambda u: u, lambda x: x)


def _positive(code, log_density, quantile):
    return Prior(code, log_density, quantile, np.exp, np.log, (-80, 80))


def _in_logs(code, law):
    return _positive(code, lambda u: law.logpdf(np.exp(u)) + u, lambda p: np.log(law.ppf(p)))


def _uniform(low, high):
    low, high = _short(low), _short(high)
    return Prior(
        f"Uniform({low}, {high})",
        stats.logistic.logpdf,
        special.logit,
        lambda u: low + (high - low) * special.expit(u),
        lambda x: special.logit(np.clip((x - low) / (high - low), 0, 1)),
        (-12, 12),
    )


def real_prior(rng, value, unit, may_be_vast=True):
    """For a parameter whose true size is ``value``, which is about 1, times ``unit``."""
    kinds = ["normal", "off centre", "bounded", *["vague", "heavy-tailed"] * may_be_vast]
    kind = rng.choice(kinds)
    if kind == "bounded":
        low = abs(value) + rng.uniform(0.5, 10)
        return _uniform(-low * unit, rng.choice([low, abs(value) + rng.uniform(0.5, 10)]) * unit)
    scale = _short(unit * rng.choice([100, 1000] if kind == "vague" else [2, 5, 10, 30]))
    if kind == "heavy-tailed":
        df = float(rng.choice([1, 3]))
        return _on_the_line(f"StudentT({df}, 0.0, {scale})", stats.t(df, 0, scale))
    loc = _short(scale * rng.uniform(-2, 2)) if kind == "off centre" else 0.0
    return _on_the_line(f"Normal({loc}, {scale})", stats.norm(loc, scale))


def positive_prior(rng, value, unit, may_be_vast=True):
    kind = rng.choice(["half", "log", "bounded", *["vague", "heavy-tailed"] * may_be_vast])
    scale = _short(unit * rng.choice([1, 3, 10] + [100] * may_be_vast))
    if kind == "bounded":
        return _uniform(0.0, (value + rng.uniform(0.5, 20)) * unit)
    if kind == "half":
        return _in_logs(f"HalfNormal({scale})", stats.halfnorm(0, scale))
    if kind == "heavy-tailed":
        return _in_logs(f"HalfCauchy({scale})", stats.halfcauchy(0, scale))
    if kind == "log":
        loc = _short(math.log(unit) + rng.uniform(-1, 1))
        law = stats.norm(loc, float(rng.choice([1, 3, 10] if may_be_vast else [0.5, 1])))
        return _positive(f"LogNormal({loc}, {law.std()})", law.logpdf, law.ppf)
    shape = float(rng.choice([0.1, 0.01, 0.001]))
    rate = _short(shape / unit)

    def quantile(p):
        """Where the value underflows, the CDF is a power of it."""
        x = special.gammaincinv(shape, p)
        tiny = (np.log(p) + special.gammaln(1 + shape)) / shape
        return np.where(x > 1e-100, np.log(x.clip(1e-100)), tiny) - math.log(rate)

    return _positive(f"Gamma({shape}, {rate})", lambda u: shape * u - rate * np.exp(u), quantile)


# The formula in x and t, whether x is positive, and whether its prior may be vast. Quadrature
# cannot resolve the millions of peaks that a periodic curve has under a vast prior.
CURVES = {
    "line": ("x * t / 3", False, True),
    "parabola": ("(x - {c}) ** 2 / 4 + t / 10", False, True),
    "square": ("x * x * t / 6", False, True),
    "cubic": ("x**3 / 4 - x + t / 10", False, True),
    "distance": ("((x - {c}) ** 2 + t).sqrt()", False, True),
    "phase": ("(t + x).sin()", False, False),
    "frequency": ("(t * x).cos()", True, False),
    "signed frequency": ("(t * x / 2).sin()", False, False),
    "saturation": ("t / (x + t)", True, True),
    "tanh": ("(x * t / 3).tanh()", False, True),
    "rise": ("1 - (-x * t).exp()", True, True),
    "decay": ("(-x * t / 3).exp()", True, True),
    "background": ("1 + x + 0 * t", True, True),
    "hinge": ("(x + 3 - t).clamp(min=0)", False, True),
    "bump": ("(-((t - x - 3) ** 2)).exp()", False, True),
}


def _logistic(eta):
    return F.logsigmoid(eta), F.logsigmoid(-eta)


# The argument of the distribution, and the logs of the chances of success and of failure.
LINKS = {
    "logits": ("logits=eta", _logistic),
    "sigmoid": ("probs=eta.sigmoid()", _logistic),
    "inverse logit": ("probs=1 / (1 + (-eta).exp())", _logistic),
    "probit": (
        "probs=dist.Normal(0.0, 1.0).cdf(eta)",
        lambda eta: (torch.special.log_ndtr(eta), torch.special.log_ndtr(-eta)),
    ),
    "cloglog": (
        "probs=1 - (-eta.exp()).exp()",
        lambda eta: (torch.where(eta < -30, eta, (-(-eta.exp()).expm1()).log()), -eta.exp()),
    ),
}
NOISES = {
    "Normal": ("Normal(", lambda z: -z * z / 2),
    "StudentT": ("StudentT(3.0, ", lambda z: -2 * (z * z / 3).log1p()),
    "Cauchy": ("Cauchy(", lambda z: -(z * z).log1p()),
    "Laplace": ("Laplace(", lambda z: -z.abs()),
}

_REGRESSION = """
    rows = torch.randn(60, 13, generator=torch.Generator().manual_seed(1)).to(t)
    beta = pyro.sample("beta", dist.Normal(0.0, 5.0).expand([12]).to_event(1))
    sigma = pyro.sample("sigma", dist.HalfNormal(3.0))
    pyro.sample("z", dist.Normal(rows[:, 1:] @ beta, sigma).to_event(1), obs=rows.sum(1))
"""
_MIXTURE = """
    z = torch.randn(60, generator=torch.Generator().manual_seed(1)) + 5 * (torch.arange(60) % {k})
    means = pyro.sample("means", dist.Normal(0.0, 10.0).expand([{k}]).to_event(1))
    labels = dist.Categorical(pyro.sample("weights", dist.Dirichlet(torch.full(({k},), 3.0))))
    with pyro.plate("points", 60):
        pyro.sample("z", dist.MixtureSameFamily(labels, dist.Normal(means, 1.0)), obs=z.to(t))
"""
_HIERARCHY = """
    z = 1.3 * torch.randn(20, generator=torch.Generator().manual_seed(1)).to(t)
    tau = pyro.sample("tau", dist.HalfCauchy(2.0))
    with pyro.plate("groups", 20):
        pyro.sample("z", dist.Normal(pyro.sample("theta", dist.Normal(0.0, tau)), 1.0), obs=z)
"""
BESIDE = {"alone": "", "regression": _REGRESSION, "mixture": _MIXTURE, "hierarchy": _HIERARCHY}

_SOURCE = """import pyro, pyro.distributions as dist, torch

t = torch.tensor({t}, dtype=torch.{dtype})
y = torch.tensor({y}, dtype=torch.{dtype})


def model():
{body}
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.{likelihood}, obs=y)
{beside}"""


class _Data(NamedTuple):
    code: str
    y: np.ndarray
    log_terms: Callable  # of eta and the noise, summed over the rows


def _measurements(rng, family, eta, noise, unit, has_outlier):
    code, shape = NOISES[family]
    y = eta + noise * rng.normal(size=len(eta))
    y[rng.integers(len(y))] += has_outlier * noise * rng.choice([-30, -6, 6, 30])
    y = np.array([_short(value * unit) for value in y])

    def log_terms(eta, scale):
        gaps = torch.as_tensor(y) - unit * eta
        return shape(gaps / scale).sum(-1) - len(y) * scale[..., 0].log()

    return _Data(f"{code}{unit} * eta, noise)" if unit != 1 else f"{code}eta, noise)", y, log_terms)


def _trials(rng, family, eta, has_outlier):
    argument, logs = LINKS[family]
    trials = int(rng.choice([1, 1, 10, 1000]))
    y = rng.binomial(trials, logs(torch.as_tensor(eta))[0].exp().numpy()) * 1.0
    if has_outlier:  # The most certain row is miscoded.
        row = np.abs(eta).argmax()
        y[row] = trials - y[row]

    def log_terms(eta, _):
        success, failure = (log.clamp(min=-1e200) for log in logs(eta))
        return success @ torch.as_tensor(y) + failure @ torch.as_tensor(trials - y)

    code = f"Bernoulli({argument})" if trials == 1 else f"Binomial({trials}, {argument})"
    return _Data(code, y, log_terms)


def _counts(rng, eta, has_outlier):
    exposure = float(rng.choice([1, 10]))
    y = rng.poisson(exposure * (0.5 + np.logaddexp(0, eta))) * 1.0
    y[rng.integers(len(y))] += has_outlier * 30

    def log_terms(eta, _):
        rate = exposure * (0.5 + F.softplus(eta))
        return (torch.as_tensor(y) * rate.log() - rate).sum(-1)

    return _Data(f"Poisson({exposure} * (0.5 + torch.nn.functional.softplus(eta)))", y, log_terms)


def generate(seed):
    rng = np.random.default_rng([seed, 0])
    curve = str(rng.choice(list(CURVES)))
    formula, is_positive, may_be_vast = CURVES[curve]
    formula = formula.format(c=_short(rng.uniform(0.5, 5)))
    family = str(rng.choice(["Normal"] * 4 + [*NOISES, *LINKS, "Poisson", "Poisson"]))
    rows = int(rng.choice([3, 6, 12] if family in NOISES else [4, 12, 30]))
    t = np.array([_short(value) for value in np.sort(rng.uniform(0.1, 6, rows))])
    priors, values, units, body = {}, {}, {}, []

    def latent(name, value, make_prior, unit=1.0, may_be_vast=True):
        priors[name] = make_prior(rng, value, unit, may_be_vast)
        values[name], units[name] = value, unit
        in_units = f" / {unit}" if unit != 1 and name != "noise" else ""
        body.append(f'{name} = pyro.sample("{name}", dist.{priors[name].code}){in_units}')

    def some_unit():
        return float(rng.choice([1, 1, 1e-3, 1e4]))

    x = rng.uniform(0.2, 3) * (1 if is_positive else rng.choice([-1, 1]))
    latent("x", x, positive_prior if is_positive else real_prior, some_unit(), may_be_vast)
    strength = _short(rng.choice([0.5, 1, 3]))
    second = rng.choice(["none", "gain", "signed gain", "offset"])
    if second == "offset":
        latent("offset", rng.normal(), real_prior, some_unit())
    elif second != "none":
        latent("gain", strength, positive_prior if second == "gain" else real_prior, some_unit())
    formula = f"{'gain' if 'gain' in priors else strength} * ({formula})"
    formula += " + offset" * ("offset" in priors)
    body.append(f"eta = {formula}")

    def curve_at(given):
        return eval(formula, {"t": torch.as_tensor(t), **given})

    eta = curve_at({name: torch.tensor(value) for name, value in values.items()}).numpy()
    has_outlier, fixed_noise = rng.random() < 0.25, 1.0
    if family in NOISES:
        unit, noise = some_unit(), float(rng.choice([0.1, 0.3, 1]))
        data = _measurements(rng, family, eta, noise, unit, has_outlier)
        # With as many parameters as rows, the curve can pass through all, and the noise vanish.
        if rows > 3 and rng.random() < 0.5:
            latent("noise", noise, positive_prior, unit)
        else:
            fixed_noise = _short(noise * unit)
            body.append(f"noise = {fixed_noise}")
    elif family in LINKS:
        data = _trials(rng, family, eta, has_outlier)
    else:
        data = _counts(rng, eta, has_outlier)

    def log_likelihood(**sites):
        noise = sites.pop("noise", torch.tensor(fixed_noise, dtype=torch.float64))
        eta = curve_at({name: value[..., None] / units[name] for name, value in sites.items()})
        return data.log_terms(eta, noise[..., None])

    beside = str(rng.choice(list(BESIDE), p=[0.7, 0.1, 0.1, 0.1]))
    dtype = str(rng.choice(["float32", "float64"], p=[0.75, 0.25]))
    source = _SOURCE.format(
        t=t.tolist(),
        y=data.y.tolist(),
        dtype=dtype,
        body="\n".join(f"    {line}" for line in body),
        likelihood=data.code,
        beside=BESIDE[beside].format(k=rng.choice([2, 3])),
    )
    truth = {name: priors[name].unconstrained(values[name] * units[name]) for name in priors}
    return Generated(source, priors, truth, log_likelihood, (curve, family, beside, dtype))

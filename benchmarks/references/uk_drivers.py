"""The posterior of uk_drivers, with no Markov chain. Stan's is biased by the model's funnel.

Given the three scales, all else is normal, but for the bounds on the level. So the scales are
weighed on a Sobol grid with the rest integrated out, and draws of the rest are dropped if they
leave the bounds.
"""

import torch

_SCALES, _DRAWS_EACH = 2**13, 64
_NOISE_RANGE = 0.04, 0.085  # over four posterior sds on each side


def moments(raw):
    """By site, in the form of ``accuracy.real.moments``."""
    y, x, w = (torch.tensor(raw[name], dtype=torch.float64) for name in "yxw")
    n, generator = len(y), torch.Generator().manual_seed(0)
    sizes = {"mu": n, "seasonal": n, "beta": 1, "lambda": 1}
    mu, seasonal, beta, weight = torch.eye(2 * n + 2, dtype=y.dtype).split([*sizes.values()])
    # Each maps the unknowns to terms that are normal with one of the scales.
    seasons, steps = seasonal.unfold(0, 12, 1).sum(-1), mu.diff(dim=0)
    fitted = mu + seasonal + x[:, None] * beta + w[:, None] * weight
    precisions = torch.stack([terms.T @ terms for terms in (seasons, steps, fitted)])
    counts = y.new_tensor([len(seasons), len(steps), n])

    grid = torch.quasirandom.SobolEngine(3, True, 0).draw(_SCALES, dtype=y.dtype)
    grid[:, 2] = _NOISE_RANGE[0] + grid[:, 2] * (_NOISE_RANGE[1] - _NOISE_RANGE[0])
    log_weights, sums = [], []
    for sigma in grid.flip(1).cumprod(1).flip(1):  # The others are shares of the next scale.
        factor = torch.linalg.cholesky(precisions.permute(1, 2, 0) @ sigma**-2)
        white = torch.linalg.solve_triangular(
            factor, (fitted.T @ y / sigma[2] ** 2)[:, None], upper=False
        )
        normals = torch.randn(len(factor), _DRAWS_EACH, generator=generator, dtype=y.dtype)
        draws = torch.linalg.solve_triangular(factor.T, white + normals, upper=True).T
        draws = draws[((draws[:, :n] - y.mean()).abs() < 3 * y.std()).all(1)]
        draws = torch.cat([draws, sigma.log().expand(len(draws), 3)], 1)
        evidence = (white.square().sum() - y @ y / sigma[2] ** 2) / 2
        evidence -= counts @ sigma.log() + factor.diagonal().log().sum()
        prior = -2.5 * (sigma**2 / 4).log1p().sum() + sigma[1:].log().sum()  # with the Jacobian
        log_weights.append(evidence + prior)
        sums.append(torch.stack([(draws**power).sum(0) for power in range(3)]))
    weights, sums = torch.stack(log_weights).softmax(0), torch.stack(sums)
    total, first, second = sums.permute(1, 2, 0) @ weights
    shares = weights * sums[:, 0, 0] / total[0]
    mean, ess = first / total, torch.full_like(total, 1 / shares.square().sum())
    columns = {"mean": mean, "sd": (second / total - mean**2).sqrt(), "ess": ess}
    sizes["sigma"] = 3
    parts = {name: column.split([*sizes.values()]) for name, column in columns.items()}
    return {site: {name: parts[name][k] for name in parts} for k, site in enumerate(sizes)}

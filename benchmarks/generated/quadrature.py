"""The marginals of a generated model, by adaptive quadrature in float64.

The unconstrained space is cut into boxes, and those in which the density varies most are halved
again and again, which follows curved ridges too. Random points in the boxes then give an unbiased
estimate, whose weights show whether the boxes were small enough.
"""

import numpy as np
import torch
from scipy import special

LEVELS = np.array([0.025, *np.arange(1, 20) / 20, 0.975])

_FIRST_NODES = {1: (20_000,), 2: (1500, 20), 3: (400, 8, 4)}  # by the number of latents
_PASSES, _ROUNDS, _HALVED = 10, 30, 1000  # rounds in a pass, and boxes in a round
_POINTS, _LEAST_ESS = 100_000, 30_000  # so that a CDF has a standard error of 0.003 at most
_TOLERANCE = 0.01  # of a CDF, between one pass and the next, or its mirror image


class Unresolved(Exception):
    """The quadrature did not converge, so the model has no reference."""


def _first_nodes(prior, truth, count):
    """The prior's quantiles far into its tails, and a ladder about the value that made the data."""
    tails = np.array([1e-8, 1e-4])
    nodes = prior.quantile(np.r_[tails, np.linspace(0.01, 0.99, count // 2), 1 - tails])
    is_in_logs = np.isfinite(prior.representable[1])
    unit = 1.0 if is_in_logs else max(abs(truth), 1e-3 * np.ptp(prior.quantile([0.2, 0.8])))
    if not is_in_logs:  # A product of two latents has ridges that run along zero.
        nodes = np.r_[nodes, np.outer([-unit, unit], np.logspace(-3, -1, count // 8)).ravel()]
    return np.unique(np.r_[nodes, truth + unit * np.sinh(np.linspace(-4, 4, count // 2 + 1)) / 3])


def _log_density(generated, points):
    parts = []
    for block in np.array_split(points, 1 + len(points) // 20_000):
        sites = list(zip(generated.priors.items(), block.T, strict=True))
        values = {name: torch.as_tensor(prior.value(u)) for (name, prior), u in sites}
        log_prior = sum(prior.log_density(u) for (_, prior), u in sites)
        parts.append(generated.log_likelihood(**values).numpy() + log_prior)
    return np.nan_to_num(np.concatenate(parts), nan=-1e100).clip(-1e100)


def _examined(generated, ceiling, centre, half):
    """For each box: the logs of its likely mass, of its likely error and of the most mass that its
    slopes allow, and the axis to halve."""
    dim = centre.shape[1]
    steps = np.r_[np.zeros((1, dim)), np.eye(dim), -np.eye(dim)][:, None]
    levels = _log_density(generated, (centre + steps * half).reshape(-1, dim))
    middle, up, down = np.split(levels.reshape(2 * dim + 1, -1), [1, 1 + dim])
    # A parabola through three points finds a peak that lies between them.
    slope, bend = (up - down) / 2, 2 * middle - up - down
    rise = np.where(bend > np.abs(slope), slope**2 / (2 * bend), 0).clip(0, 30)
    top = np.maximum(np.maximum(up, down), middle + rise).max(0)
    change = np.abs(slope) + np.abs(bend)
    log_mass = top + np.log(half).sum(1)
    log_error = log_mass + np.log(change.sum(0).clip(1e-3, 1))
    # A thin ridge can cross a corner of a box, and show in nothing but the steepness of the rest.
    room = np.minimum(2 * change.sum(0), ceiling - top).clip(0)
    return log_mass, log_error, log_error + room, change.argmax(0)


@np.errstate(all="ignore")
def marginals(generated, effort=1, hints=None):
    """For each site, the quantiles of its unconstrained value at LEVELS. If the marginal is
    symmetric about zero, also those of its absolute value.

    ``hints`` (n, sites) are points whose boxes must not be underrated. They cannot bias the
    estimate, which weighs every box by the exact density.
    """
    axes = [
        _first_nodes(prior, generated.truth[name], count + effort - 1)
        for (name, prior), count in zip(
            generated.priors.items(), _FIRST_NODES[len(generated.priors)], strict=True
        )
    ]
    centre, half = (
        np.stack(np.meshgrid(*parts, indexing="ij"), -1).reshape(-1, len(axes))
        for parts in ([(n[1:] + n[:-1]) / 2 for n in axes], [np.diff(n) / 2 for n in axes])
    )
    ceiling = _log_density(generated, np.r_[centre, [[*generated.truth.values()]]]).max()
    boxes = [centre, half, *_examined(generated, ceiling, centre, half)]
    rng, found = np.random.default_rng(0), None
    hints = np.empty((0, len(axes))) if hints is None else hints[np.isfinite(hints).all(1)]
    cells = [np.searchsorted(n[1:-1], u) for n, u in zip(axes, hints.T, strict=True)]
    homes = np.ravel_multi_index(cells, [len(n) - 1 for n in axes])
    heights = _log_density(generated, hints) if len(hints) else np.empty(0)
    for _ in range(_PASSES):
        for turn in range(effort * _ROUNDS):
            proven = heights + np.log(boxes[1][homes]).sum(1)
            is_low = proven > boxes[2][homes] + 1
            for estimate in boxes[2:5]:
                np.maximum.at(estimate, homes[is_low], proven[is_low])
            worst = np.argpartition(boxes[4 if turn % 3 else 3], -_HALVED)[-_HALVED:]
            centre, half, *_, axis = (part[worst] for part in boxes)
            shift = half / 2 * np.eye(len(axes))[axis]
            cut = np.full(len(boxes[0]), -1)
            cut[worst] = np.arange(_HALVED)
            is_above = (cut[homes] >= 0) & (
                ((hints - centre[cut[homes]]) * shift[cut[homes]]).sum(1) > 0
            )
            homes = np.where(is_above, len(cut) + cut[homes], homes)
            halves = [np.r_[centre - shift, centre + shift], np.tile(half - shift, (2, 1))]
            for k, new in enumerate([*halves, *_examined(generated, ceiling, *halves)]):
                boxes[k][worst] = new[:_HALVED]
                boxes[k] = np.concatenate([boxes[k], new[_HALVED:]])
        centre, half, log_mass, log_error, *_ = boxes
        # Every box gets some points, in case its mass was underrated.
        chance = 0.8 * special.softmax(log_mass) + 0.2 / len(centre)
        box = np.searchsorted(chance.cumsum(), (np.arange(_POINTS) + 0.5) / _POINTS)
        points = centre[box] + half[box] * rng.uniform(-1, 1, (_POINTS, len(axes)))
        seen = _log_density(generated, points) + np.log(half[box]).sum(1)
        weights = special.softmax(seen - np.log(chance[box]))
        earlier, found = found, [_summary(u, weights) for u in points.T]
        if earlier and 1 / np.square(weights).sum() > _LEAST_ESS:
            pairs = zip(points.T, earlier, strict=True)
            shares = np.array([(u <= old["quantiles"][:, None]) @ weights for u, old in pairs])
            if np.abs(shares - LEVELS).max() < _TOLERANCE:
                if any(map(_is_cut_off, found, axes)):
                    raise Unresolved
                return dict(zip(generated.priors, found, strict=True))
        underrated = seen > log_mass[box] + 1
        for estimate in (log_mass, log_error):
            np.maximum.at(estimate, box[underrated], seen[underrated])
    raise Unresolved


def _is_cut_off(summary, nodes):
    """Whether the data have pulled the mass up to an end of the grid, far in the prior's tail."""
    low, high = summary["quantiles"][[0, -1]]
    return min(low - nodes[0], nodes[-1] - high) < (high - low) / 10


def _quantiles(values, weights):
    order = values.argsort()
    return values[order][np.searchsorted(weights[order].cumsum(), LEVELS)]


def _summary(values, weights):
    sizes = _quantiles(np.abs(values), weights)
    excess = (np.abs(values) > np.r_[0, sizes][:, None]) @ (np.sign(values) * weights)
    return {
        "quantiles": _quantiles(values, weights),
        "of the size": sizes if np.abs(excess).max() < _TOLERANCE else None,
    }

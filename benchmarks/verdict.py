"""The one judgement of every sampler's draws: error, ESS, bias and mixing."""

import numpy as np

from . import references

# The mass of a neck, which moments in units of sd can miss: column, bound and truth.
NECKS = {"funnel": (0, -5, 0.0478), "eight_schools": (1, 0.5, 0.101)}


def judge(draws, target, posteriordb):
    """One estimator for all: the least ESS of any mean or variance, by Geyer's method."""
    import torch

    from torch_drghmc.diagnostics import ess

    def effective(values):
        return ess(torch.as_tensor(values, device="cpu"), "autocorrelation").nan_to_num(1).numpy()

    reference, of_means = references.reference(target, posteriordb), effective(draws)
    of_variances = effective(np.square(draws - draws.mean((0, 1))))
    errors = reference.errors(references.moments_of(draws))
    noise = np.sqrt(1 / np.tile(np.minimum(of_means, of_variances), 2) + 1 / reference.ess)
    least = min(of_means.min(), of_variances.min())
    biased = not np.all(errors < np.maximum(0.06, 5 * noise))
    if target in NECKS:
        column, bound, truth = NECKS[target]
        miss = abs(np.mean(draws[..., column] < bound) - truth)
        biased |= miss > max(0.015, min(truth / 2, 4 * np.sqrt(truth / of_means[column])))
    # Split chains that never move still count for about one draw each.
    return {
        "ess": least,
        "error": errors.max(),
        "biased": biased,
        "mixed": least > 2.5 * len(draws),
    }

"""The one judgement of every sampler's draws: error, ESS, bias and mixing."""

import numpy as np

from .. import references

# The mass of a neck, which moments in units of sd can miss: column, bound and truth.
NECKS = {"funnel": (0, -5, 0.0478), "eight_schools": (1, 0.5, 0.101)}


def judge(draws, target, posteriordb):
    """One estimator for all: the least bulk or tail ESS of any coordinate, as Stan defines them."""
    import torch

    from torch_drghmc._base.estimators import by_ranks

    draws = np.log(draws) if target in references.IN_LOGS else draws
    sizes = by_ranks(torch.as_tensor(draws, device="cpu"))[:, :2]
    ess = sizes.nan_to_num(1).amin(-1).numpy()
    reference = references.reference(target, posteriordb)
    errors = reference.errors(references.moments_of(draws))
    biased = not np.all(errors < np.maximum(0.06, 5 * np.sqrt(1 / ess.min() + 1 / reference.ess)))
    if target in NECKS:
        column, bound, truth = NECKS[target]
        miss = abs(np.mean(draws[..., column] < bound) - truth)
        biased |= miss > max(0.015, min(truth / 2, 4 * np.sqrt(truth / ess[column])))
    # Split chains that never move still count for about one draw each.
    mixed = ess.min() > 2.5 * len(draws)
    return {"ess": ess.min(), "error": errors.max(), "biased": biased, "mixed": mixed}

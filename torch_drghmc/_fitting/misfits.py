"""How far a coordinate z is from normal and independent: 1 / correlation² with its own gradient.

In equilibrium that is Var(z) Var(gradient). Arrays are (coordinates, rows) in float64, and
``root_weight`` has the roots of the rows' weights, which add up to 1.
"""

from __future__ import annotations

import numpy as np

_LEAST = 0.99  # A misfit below 1 is of sums that have lost their digits.


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.einsum("cr,cr->c", one, other)


def _misfit(of_z: np.ndarray, of_gradient: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    misfit = of_z * of_gradient / covariance**2
    return np.where((covariance < 0) & (misfit > _LEAST), misfit, np.inf)


def misfit_of(z: np.ndarray, gradient: np.ndarray, root_weight: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        z, gradient = (root_weight * part for part in (z, gradient))
        z, gradient = (p - root_weight * _dot(root_weight, p)[:, None] for p in (z, gradient))
        return _misfit(_dot(z, z), _dot(gradient, gradient), _dot(z, gradient))


class Candidates:
    """The misfits under many precisions p, in units of a typical prior scale.

    With κ = 1 / (1 + s² p), ``Centring.position`` is z = standard / √κ + s √κ p (loc - anchor), and
    its gradient is √κ times that in the standardized value. So every moment is a sum over the rows
    of fixed terms times 1, κ or √κ, and all the precisions take two matrix products.
    """

    def __init__(
        self,
        standard: np.ndarray,
        gradient: np.ndarray,
        scale: np.ndarray,
        loc: np.ndarray,
        root_weight: np.ndarray,
    ) -> None:
        with np.errstate(all="ignore"):
            w = root_weight
            t, g, s, m = w * standard, w * gradient, w * scale, w * scale * loc
            pairs = ((t, t), (t * scale, t * scale), (t, m), (t, s), (t, g))
            self._by_one = [_dot(*pair)[:, None] for pair in pairs]
            self._by_kappa = np.stack([m * m, m * s, m * g, s * s, s * g, g * g], 1)
            self._squared_scale = (scale * scale)[..., None]
            self._by_root = w[:, None] * np.stack([t, t * scale * scale + m, s, g], 1)

    def best(self, p: np.ndarray) -> np.ndarray:
        """(3, coordinates): the best of ``p`` (coordinates, candidates), its anchor, which makes z
        as small as it can be, and its misfit."""
        with np.errstate(all="ignore"):
            kappa = 1 / (1 + self._squared_scale * p[:, None])
            tt, scaled_tt, tm, ts, tg = self._by_one
            mm, ms, mg, ss, sg, gg = (self._by_kappa @ kappa).swapaxes(0, 1)
            t, rest, s, g = (self._by_root @ np.sqrt(kappa)).swapaxes(0, 1)
            lever = (ts + p * ms) * (p > 0)
            pull = lever / ss  # the precision times the anchor
            mean = t + p * rest - pull * s
            square = tt + p * (scaled_tt + 2 * tm + p * mm) - pull * lever
            misfit = _misfit(square - mean**2, gg - g**2, tg + p * mg - pull * sg - mean * g)
            table = np.stack(np.broadcast_arrays(p, pull / p, misfit))
        return table[:, np.arange(len(misfit)), misfit.argmin(1)]

"""Algorithm 1 for one chain, written as the paper writes it, and its slice variant."""

import math
from typing import NamedTuple

import numpy as np


class Point(NamedTuple):
    position: np.ndarray
    momentum: np.ndarray
    gradient: np.ndarray
    energy: float


class RecursiveChain:
    """``normals[t]`` and ``uniforms[t]`` are the random numbers on offer at gradient t."""

    def __init__(self, density, rule, settings, inverse_mass_factor, normals, uniforms):
        self.density, self.rule, self.settings = density, rule, settings
        self.factor = inverse_mass_factor
        self.inverse_mass = inverse_mass_factor @ inverse_mass_factor.T
        self.normals, self.uniforms = normals, uniforms
        self.gradients = 0
        self.accepted = [0] * settings["max_proposals"]

    def point(self, position, momentum, log_prob, gradient):
        energy = -log_prob + momentum @ self.inverse_mass @ momentum / 2
        return Point(position, momentum, gradient, energy if math.isfinite(energy) else math.inf)

    def start(self, position, white_momentum, level):
        self.log_prob, gradient = self.density(position)
        self.state = self.point(position, self.colour(white_momentum), self.log_prob, gradient)
        self.level = level

    def colour(self, white):
        return np.linalg.solve(self.factor.T, white)

    def propose(self, point, k):
        reduction = self.settings["reduction_factor"] ** k
        size = self.settings["step_size"] / reduction
        steps = self.settings["num_steps"]
        for _ in range(round(steps * reduction) if steps > 1 else 1):
            momentum = point.momentum + size / 2 * point.gradient
            position = point.position + size * self.inverse_mass @ momentum
            log_prob, gradient = self.density(position)
            self.gradients += 1
            point = self.point(position, momentum + size / 2 * gradient, log_prob, gradient)
            if point.energy == math.inf:
                break
        return point._replace(momentum=-point.momentum)

    def weight_ratio(self, y, x):
        if self.rule == "slice":
            return float(y.energy < self.ceiling)
        return math.exp(min(x.energy - y.energy, 700))

    def retries(self, x, y):
        return self.rule == "paper" or (y.energy >= self.ceiling and y.energy - x.energy > 1)

    def accept(self, x, y, k, rejections):
        """``rejections`` is the cached chance that x's first k proposals fail and are retried."""
        if y.energy == math.inf or (self.rule == "slice" and not self.weight_ratio(y, x)):
            return 0.0
        ghost_rejections = 1.0
        for i in range(k):
            ghost = self.propose(y, i)
            if not self.retries(y, ghost):
                return 0.0
            ghost_rejections *= 1 - self.accept(y, ghost, i, ghost_rejections)
            if ghost_rejections == 0:
                return 0.0
        return min(1.0, self.weight_ratio(y, x) * ghost_rejections / rejections)

    def iterate(self):
        damping, old = self.settings["damping"], self.state
        noise = self.colour(self.normals[self.gradients])
        momentum = math.sqrt(1 - damping) * old.momentum + math.sqrt(damping) * noise
        log_prob = old.momentum @ self.inverse_mass @ old.momentum / 2 - old.energy
        x = result = self.point(old.position, momentum, log_prob, old.gradient)
        self.level = (self.level + 1 + damping / 2) % 2 - 1
        self.ceiling = x.energy - math.log(abs(self.level))
        rejections = 1.0
        for k in range(self.settings["max_proposals"]):
            y = self.propose(x, k)
            alpha = self.accept(x, y, k, rejections)
            if self.uniforms[self.gradients - 1] < alpha:
                result = y
                self.accepted[k] += 1
                self.level *= math.exp(y.energy - x.energy) if self.rule == "slice" else 1
                break
            if not self.retries(x, y):
                break
            rejections *= 1 - alpha
        self.state = result._replace(momentum=-result.momentum)

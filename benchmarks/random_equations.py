"""Random equations of one state with noise, and their first-passage probabilities by a Laplace transform."""

import numpy as np
from scipy import optimize, special, stats

import tailprob as tp

KINDS = ["a drift that is not monotone", "a rare state", "a stiff stop", "a stiff stretch on the way"]


# Talbot's contour has this many points. More would lose digits to rounding.
CONTOUR_POINTS = 24


def first_passage_probability(drift, noise, start, level, horizon, far, cells=2500):
    """The probability that a path from `start` reaches `level` within `horizon`. The lower end `far` reflects.

    The diffusion becomes a birth-death chain with Scharfetter and Gummel's rates. The time to climb to the level is a
    sum of independent times to climb one cell, so its Laplace transform is a product, which Talbot's method inverts.
    """
    cells_above = round(cells * (level - start) / (level - far))
    spacing = (level - start) / cells_above
    nodes = start + spacing * np.arange(cells_above - cells, cells_above)
    diffusivity = np.broadcast_to(noise(nodes) ** 2 / 2, nodes.shape)
    births = diffusivity / spacing**2 / special.exprel(-drift(nodes + spacing / 2) * spacing / diffusivity)
    deaths = diffusivity / spacing**2 / special.exprel(drift(nodes - spacing / 2) * spacing / diffusivity)

    s, weights = talbot_contour(horizon)
    # This is 1 less the transform of the time to climb one cell. Starting it at 0 makes the far end reflect.
    deficit = np.zeros_like(s)
    transform = np.ones_like(s)
    for node, birth, death in zip(nodes, births, deaths):
        loss = s + death * deficit
        deficit = loss / (birth + loss)
        if node >= start:
            transform *= 1 - deficit
    return float((weights @ (transform / s)).real)


def talbot_contour(time):
    """The points and weights that invert a Laplace transform at `time`, by Abate and Valko's fixed contour."""
    radius = 2 * CONTOUR_POINTS / (5 * time)
    angles = np.pi * np.arange(1, CONTOUR_POINTS) / CONTOUR_POINTS
    cotangents = 1 / np.tan(angles)
    points = radius * np.append(1, angles * (cotangents + 1j))
    tangents = np.append(0.5, 1 + 1j * (angles + (angles * cotangents - 1) * cotangents))
    return points, radius / CONTOUR_POINTS * np.exp(time * points) * tangents


class RandomEquation:
    """dx = (-rate x + ripple - stop - wall + push) dt + strength (1 + growth x^2)^(1/2) dW, from 0.

    A rare state multiplies the strength, or adds the push. It is a discrete input, or a jump in a continuous one.
    """

    def __init__(self, seed):
        rng = np.random.default_rng([seed, 3])
        self.kind = KINDS[seed % len(KINDS)]
        self.rate, self.horizon = rng.uniform(0.6, 2), rng.uniform(1, 4)
        self.sd = (2 * self.rate) ** -0.5
        self.growth = rng.choice([0, rng.uniform(0, 0.1)])
        self.ripple, self.wavelength = 0.0, rng.uniform(1, 3) * self.sd
        if self.kind == KINDS[0] or rng.random() < 0.2:
            self.ripple = rng.uniform(0.3, 1.5) * self.rate * self.sd
        self.stop = self.wall = self.chance = self.push = 0.0
        self.place, self.thickness, self.factor = rng.uniform(2.4, 3.4) * self.sd, rng.uniform(0.04, 0.15), 1.0
        if self.kind == "a stiff stop":
            self.stop = 10 ** rng.uniform(1.3, 2.6)
            self.level = self.place + rng.uniform(1, 3) / (2 * self.stop) ** 0.5
        else:
            if self.kind == KINDS[3]:
                self.wall = rng.uniform(0.3, 1) / self.thickness
            log_target = rng.uniform(-16, -8)
            self.level = optimize.brentq(
                lambda level: np.log(max(self._passage(level, cells=600), 1e-300)) - log_target,
                2 * self.sd,
                14 * self.sd,
                xtol=0.01,
            )
        self.probability = self._passage(self.level)
        self.is_hidden = False
        if self.kind == "a rare state":
            self.is_hidden = rng.random() < 0.3
            self.factor, self.push = [
                (rng.uniform(1.6, 3), 0.0),
                (1.0, rng.uniform(0.5, 1.2) * self.level * self.rate),
            ][rng.integers(2)]
            rare = self._passage(self.level, 1)
            self.chance = min(self.probability / rare * 10 ** rng.uniform(-0.7, 1.3), 0.01)
            self.probability += self.chance * (rare - self.probability)

    def __str__(self):
        return f"{self.probability:.1e}" + (", hidden in a continuous input" if self.is_hidden else "")

    def drift(self, x, state=0):
        forces = self.ripple * np.sin(2 * np.pi * x / self.wavelength) - self.stop * np.maximum(x - self.place, 0)
        forces = forces - self.wall * np.exp(-(((x - self.place) / self.thickness) ** 2))
        return forces - self.rate * x + self.push * state

    def noise(self, x, state=0):
        strength = 1 + (self.factor - 1) * state
        return strength * (1 + self.growth * x**2) ** 0.5 if self.growth else strength

    def problem(self):
        parameters = {"z": 0.0}
        if self.chance:
            parameters = {"z": tp.uniform(lower=0, upper=1) if self.is_hidden else stats.bernoulli(self.chance)}
        edge = 1 - self.chance if self.is_hidden else 0.5
        return tp.Excursion(
            lambda t, x, z: [self.drift(x[0], 1.0 * (z > edge))],
            [0.0],
            noise=lambda t, x, z: [self.noise(x[0] if self.growth else None, 1.0 * (z > edge))],
            parameters=parameters,
            horizon=self.horizon,
            observe=0,
            level=self.level,
            backend="scipy",
        )

    def reference(self):
        """The probability, and an allowance for the error of its grid."""
        return self.probability, 0.005 * self.probability

    def _passage(self, level, state=0, **grid):
        far = -5 * self.sd * (1 + (self.factor - 1) * state)
        drift, noise = (lambda x: self.drift(x, state)), (lambda x: self.noise(x, state))
        return first_passage_probability(drift, noise, 0.0, level, self.horizon, far, **grid)

"""A shear building of three Bouc-Wen storeys, on a soil that filters white noise (Kanai-Tajimi)."""

import jax.numpy as jnp

SOIL_FREQUENCY, SOIL_DAMPING = 15.0, 0.6  # rad/s, and a share of the critical damping
STIFFNESS = jnp.array([400.0, 350.0, 250.0])  # of each storey over a floor's mass, in 1/s2
DAMPING = STIFFNESS / 100
YIELD_DRIFT, HARDENING = 0.015, 0.1  # m, and the share of the stiffness that is left after yielding


def rates(t, x, strength):
    ground, ground_speed, drifts, speeds, z = x[0], x[1], x[2:5], x[5:8], x[8:]
    shaking = -(SOIL_FREQUENCY**2) * ground - 2 * SOIL_DAMPING * SOIL_FREQUENCY * ground_speed
    shears = STIFFNESS * (HARDENING * drifts + (1 - HARDENING) * z) + DAMPING * speeds
    floors = jnp.append(shears[1:], 0) - shears  # their accelerations
    yielding = (jnp.abs(speeds) * z + speeds * jnp.abs(z)) / (2 * YIELD_DRIFT)
    return jnp.hstack([ground_speed, shaking, speeds, jnp.diff(floors, prepend=shaking), speeds - yielding])

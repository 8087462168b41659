"""The PV forecast: real availability times one plus an Ornstein-Uhlenbeck error."""

import numpy as np

from lemfast._feeder import Floats


def ou_error(steps: int, theta: float, sigma: float, seed: int) -> Floats:
    """The error path. A longer path from the same seed starts with the shorter one."""
    shocks = np.random.default_rng(seed).standard_normal(steps)
    error = np.zeros(steps)
    for step in range(1, steps):
        error[step] = theta * error[step - 1] + sigma * shocks[step]
    return error


def ou_forecast(pv: Floats, theta: float, sigma: float, seed: int) -> Floats:
    return np.clip(pv * (1 + ou_error(len(pv), theta, sigma, seed)), 0, 1)  # eq:OU_process

"""Seeded data sets."""

import numpy as np
import pandas as pd
from scipy import sparse

ONE = "y ~ [x ~ z1 + z2 + z3 + C(judge)] + w + C(region)"
TWO = "y ~ [x + x2 ~ z1 + z2 + z3 + C(judge)] + w + C(region)"


def mixed(n=240, seed=0, strength=1.0):
    """Numeric and categorical columns, with skewed and heteroskedastic errors."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["z1", "z2", "z3", "w"])
    data["judge"] = rng.choice(6, n, p=[0.4, 0.2, 0.1, 0.1, 0.1, 0.1])
    data["region"] = rng.choice(["east", "north", "west"], n)
    data["firm"], data["year"] = rng.integers(0, 30, n), rng.integers(2000, 2015, n)
    data["weight"] = rng.uniform(0.5, 2, n)
    u = (rng.exponential(size=n) - 1) * (1 + 0.3 * abs(data.z1))
    data["x"] = strength * (0.5 * data.z1 + 0.3 * data.z2 + 0.2 * data.judge) + 0.6 * u
    data["x"] += 0.4 * data.w + rng.normal(size=n)
    data["x2"] = strength * (0.6 * data.z3 - 0.4 * data.z2) - 0.3 * u + rng.normal(size=n)
    data["y"] = 1 + 0.5 * data.x - 0.2 * data.x2 + data.w + (data.region == "west") + u
    return data


def groups(sizes):
    """Sparse dummies of groups of the given sizes."""
    codes = np.repeat(np.arange(len(sizes)), sizes)
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def signal(rng, Z2, Z1, concentration):
    """A first stage of the given concentration."""
    values = Z2 @ rng.normal(size=Z2.shape[1])
    left = values - Z1 @ np.linalg.lstsq(Z1, values, rcond=None)[0]
    return values * np.sqrt(concentration / (left @ left))


def normal_instruments(rng, n, n_instruments, n_controls=1):
    Z1 = np.column_stack([np.ones(n), rng.normal(size=(n, n_controls - 1))])
    return Z1, rng.normal(size=(n, n_instruments))


def arrays(y, x, Z1, Z2):
    """The arguments of a model, with the endogenous regressors last."""
    return y, np.column_stack([Z1, x]), np.column_stack([Z1, Z2])


def rate(pvalues):
    """The share of rejections at 5%."""
    return np.mean(np.asarray(pvalues) < 0.05, axis=0)


def workers(seed=0, n=900):
    """Workers, a third of them seen once, in firms that are nested in towns; years cut across."""
    rng, data = np.random.default_rng(seed), mixed(n, seed)
    rows = np.arange(n)
    data["worker"] = np.where(rows < 3 * n // 4, rows // 3, rows)
    data["town"] = data.worker // 6 % 40
    data["firm"] = 3 * data.town + rng.integers(0, 3, n)
    return data.assign(y=data.y + rng.normal(size=n)[data.worker], shift=rng.integers(0, 25, n))


def worker_panel(n, firms, moves, seed=0, years=10, mobility=0.2):
    """Workers who move to a "random" firm, or to a "local" one among ten neighbours in a chain."""
    rng, workers = np.random.default_rng(seed), n // years
    moved = rng.random((workers, years)) < mobility
    reach = firms if moves == "random" else 5
    steps = moved * rng.integers(-reach, reach + 1, moved.shape)
    firm = (rng.integers(0, firms, (workers, 1)) + steps.cumsum(axis=1)).ravel()
    firm = firm % firms if moves == "random" else np.minimum(abs(firm), 2 * firms - 2 - abs(firm))
    worker, year = np.divmod(np.arange(workers * years), years)
    effects = rng.standard_normal(workers)[worker] + rng.standard_normal(firms)[firm] + year / 10
    z1, z2, w, u, v = rng.standard_normal((5, len(firm))) + np.outer([0.5, 0, 0.3, 0, 0], effects)
    x = 0.3 * (z1 + z2) + 0.5 * (w + u) + effects + v
    columns = {"worker": worker, "firm": firm, "year": year, "z1": z1, "z2": z2, "w": w, "x": x}
    return pd.DataFrame(columns | {"y": 0.5 * x + w + 2 * effects + u})

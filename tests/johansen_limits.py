"""Draws from the limits of Johansen's rank statistics, by random walks."""

import numpy as np

#: The powers of time that are partialled out, those that join the walks, and whether the last
#: of them takes the place of a walk, as a drift makes it (Johansen 1995, Theorem 6.1).
CASES = {
    "n": ([], [], False),
    "ci": ([], [0], False),
    "co": ([0], [1], True),
    "coli": ([0], [1], False),
    "colo": ([0, 1], [2], True),
}


def statistics(shocks):
    """Trace and largest root, by replication, case, statistic and number of common trends."""
    reps, steps, most = shocks.shape
    time = np.linspace(-1, 1, steps)[:, None] ** np.arange(3)
    walks = (shocks.cumsum(axis=1) - shocks) / np.sqrt(steps)
    F = np.concatenate([np.broadcast_to(time, (reps, steps, 3)), walks], axis=2)
    squares, products = F.transpose(0, 2, 1) @ F, F.transpose(0, 2, 1) @ shocks
    found = np.empty((reps, len(CASES), 2, most))
    for j, (outside, inside, drifts) in enumerate(CASES.values()):
        at = [*outside, *inside, *range(3, 3 + most)]
        # The Cholesky factor is nested, so one serves every number of trends.
        white = np.linalg.solve(np.linalg.cholesky(squares[:, at][:, :, at]), products[:, at])
        for m in range(1, most + 1):
            block = white[:, len(outside) : len(outside) + len(inside) + m - drifts, :m]
            roots = np.linalg.eigvalsh(block.transpose(0, 2, 1) @ block)
            found[:, j, :, m - 1] = np.column_stack([roots.sum(axis=1), roots[:, -1]])
    return found


def points(tails, most, reps, steps, seed=0):
    """The points with these upper tails, by case, statistic, number of trends and tail.

    A walk of T steps errs in proportion to 1/T. The same walks at half the steps take that out.
    """
    rng, fine, coarse = np.random.default_rng(seed), [], []
    for _ in range(reps // 200):
        shocks = rng.standard_normal((200, steps, most))
        fine.append(statistics(shocks))
        coarse.append(statistics((shocks[:, ::2] + shocks[:, 1::2]) / np.sqrt(2)))
    fine, coarse = np.concatenate(fine), np.concatenate(coarse)
    quantiles = np.moveaxis(np.quantile(fine, 1 - np.array(tails), axis=0), 0, -1)
    return quantiles * (fine.mean(axis=0) / coarse.mean(axis=0))[..., None]

import os

# The matrices here are small, and the workers share the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pandas as pd
import pytest

import designs


@pytest.fixture
def toy():
    """Intercept 2, slope 2, TSLS error 0.2887, first-stage F = 24."""
    return pd.DataFrame(
        {
            "z": [0, 0, 0, 0, 1, 1, 1, 1],
            "x": [1, 2, 1, 2, 3, 4, 3, 4],
            "y": [3, 6, 4, 7, 7, 10, 8, 11],
            "w": [0.3, -1.2, 0.8, 0.1, -0.5, 1.9, 0.4, -0.7],
        }
    )


@pytest.fixture
def frame():
    return designs.mixed()


@pytest.fixture
def ax():
    from matplotlib.figure import Figure

    return Figure().subplots()

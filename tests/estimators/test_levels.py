"""Seeded simulations of the t-tests. With 2,000 draws a 5% rate has an error of 0.5 points."""

import numpy as np
import pytest

import manyiv_sm as miv

import designs


@pytest.mark.parametrize(
    ("n", "n_instruments", "n_controls", "concentration"),
    [(200, 50, 1, 100), (200, 10, 3, 80), (240, 30, 90, 100)],
)
def test_many_holds_its_level(n, n_instruments, n_controls, concentration):
    rng = np.random.default_rng(1)
    Z1, Z2 = designs.normal_instruments(rng, n, n_instruments, n_controls)
    signal, pvalues = designs.signal(rng, Z2, Z1, concentration), []
    for _ in range(1500):
        u, e = rng.normal(size=(2, n))
        res = miv.LIML(*designs.arrays(u, signal + 0.5 * u + 0.87 * e, Z1, Z2)).fit()
        pvalues.append(res.pvalues[[-1, 0]])
    assert np.all((designs.rate(pvalues) > 0.035) & (designs.rate(pvalues) < 0.065))


def test_nonnormal_holds_its_level_where_many_does_not():
    rng = np.random.default_rng(2)
    Z2 = designs.groups([2] * 90 + [140] * 3).toarray()[:, 1:]
    n, ones = len(Z2), np.ones((len(Z2), 1))
    signal, pvalues = designs.signal(rng, Z2, ones, 150), []
    for _ in range(1500):
        # A shared scale gives both errors heavy tails together.
        u, e = rng.normal(size=(2, n)) * np.where(rng.random(n) < 0.1, 3.0, 1 / 3)
        model = miv.LIML(*designs.arrays(u, signal + 0.3 * u + 0.95 * e, ones, Z2))
        pvalues.append(
            [model.fit(kind).pvalues[-1] for kind in ("many", "many-elliptical", "many-nonnormal")]
        )
    many, elliptical, nonnormal = designs.rate(pvalues)
    assert many > 0.08
    assert 0.035 < nonnormal < 0.065
    assert 0.035 < elliptical < 0.07


def uneven_samples(seed, draw):
    rng = np.random.default_rng(seed)
    Z2 = designs.groups([3] * 40 + [60] * 3).toarray()[:, 1:]
    ones, signal = np.ones((300, 1)), np.where(np.arange(300) < 120, 1.6, 0)
    for _ in range(1000):
        u = draw(rng)
        yield designs.arrays(u, signal + 0.5 * u + 0.87 * rng.normal(size=300), ones, Z2)


def test_bias_adjusted_tsls_holds_its_level():
    samples = uneven_samples(3, lambda rng: rng.normal(size=300))
    assert (
        0.035 < designs.rate([miv.BiasAdjustedTSLS(*s).fit().pvalues[-1] for s in samples]) < 0.065
    )


def test_efficient_liml_gains_from_skewed_errors():
    samples = uneven_samples(3, lambda rng: rng.exponential(size=300) - 1)
    fits = [miv.EfficientLIML(*sample).fit() for sample in samples]
    assert 0.035 < designs.rate([res.pvalues[-1] for res in fits]) < 0.065
    liml = [res.compare().loc["LIML", "estimate"] for res in fits]
    assert np.std([res.params[-1] for res in fits]) < np.std(liml)

"""Simulated GWAS and surveys. The true effect is 0.5 throughout."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

import manyiv_sm as miv

BETA = 0.5
FORMULA = "y ~ [x ~ z0 + z1 + z2 + z3] + w"


def gwas(seed, count=100, F=30, corr=0.0, tau=0.0, outliers=0.0, selected=None, precision=1.0):
    """`tau` and the outliers' ten are in outcome errors. Outliers all lie on one side."""
    rng = np.random.default_rng(seed)
    se_x = rng.uniform(0.006, 0.016, count)
    se_y = se_x * rng.uniform(0.7, 1.4, count) / precision
    truth = rng.normal(0, np.sqrt(F - 1) * se_x)
    noise = rng.standard_normal((3, count))
    y = BETA * truth + se_y * (corr * noise[0] + np.sqrt(1 - corr**2) * noise[1])
    y += 0.01 * tau / precision * noise[2]
    y += np.where(np.arange(count) < outliers * count, 10 * se_y * np.sign(truth), 0)
    frame = pd.DataFrame({"SNP": np.char.add("rs", np.arange(count).astype(str))}).assign(
        beta_exposure=truth + se_x * noise[0], se_exposure=se_x, beta_outcome=y, se_outcome=se_y
    )
    return frame[special.erfc(abs(frame.beta_exposure) / se_x / 2**0.5) < (selected or 2)]


def raw_files(count, seed=0):
    """A GWAS Catalog file, a METAL file in another order and coding, and the true alignment."""
    rng, truth = np.random.default_rng(seed), gwas(seed, count)
    first = rng.integers(0, 4, count)
    bases = np.array([first, (first + rng.integers(1, 4, count)) % 4])
    eaf, letters = rng.uniform(0.05, 0.95, count), np.array(list("ACGT"))
    exposure = pd.DataFrame({"rsid": truth.SNP, "chromosome": 1 + first * 5}).assign(
        base_pair_location=np.arange(count) * 7,
        effect_allele=letters[bases[0]],
        other_allele=letters[bases[1]],
        effect_allele_frequency=eaf,
        beta=truth.beta_exposure,
        standard_error=truth.se_exposure,
    )
    swapped, turned = rng.random((2, count)) < 0.5
    bases = np.where(swapped, bases[::-1], bases)
    alleles = np.array(list("acgt"))[np.where(turned, 3 - bases, bases)]
    outcome = pd.DataFrame({"MarkerName": truth.SNP, "Allele1": alleles[0], "Allele2": alleles[1]})
    outcome = outcome.assign(
        Freq1=np.where(swapped, 1 - eaf, eaf),
        Effect=np.where(swapped, -1, 1) * truth.beta_outcome,
        StdErr=truth.se_outcome,
    )
    return exposure, outcome.sample(frac=1, random_state=seed), truth


def surveys(seed, kind, sizes=(1200, 1000), cluster=10):
    """The outcome's frame and the exposure's, each with `psu` and `weight`."""
    rng, frames = np.random.default_rng(seed), []
    for name, size in zip("yx", sizes, strict=True):
        size *= 5 if kind == "weighted" else 1
        psu, noise = np.arange(size) // cluster, rng.standard_normal((size, 6))
        if kind == "clustered":
            noise = 0.6 * noise + 0.8 * rng.standard_normal((psu.max() + 1, 6))[psu]
        frame = pd.DataFrame(noise[:, :5] + [3, 3, 3, 3, 0], columns=["z0", "z1", "z2", "z3", "w"])
        index, error, chance = noise[:, :4].sum(axis=1) / 2, noise[:, 5], np.ones(size)
        if kind == "heteroskedastic":
            error = error * np.sqrt(0.2 + 0.8 * index**2)
        if kind == "weighted":
            chance = np.where((index * error > 0) == (name == "y"), 0.3, 0.1)
        x = 1 + index + frame.w / 2
        frame[name] = error + (x if name == "x" else 2 + BETA * x - frame.w)
        frames.append(frame.assign(psu=psu, weight=1 / chance)[rng.random(size) < chance])
    return frames


def _summaries(design, model=None, **options):
    def fit(seed, corrected=True):
        data = gwas(seed, **design)
        if corrected:
            return miv.TwoSampleLVR.from_summary(data, **(model or {})).fit(**options)
        return miv.TwoSampleLVR.from_summary(data).fit(overdispersion="overdispersion" in options)

    return fit


def _surveys(kind, cov_type, **design):
    def fit(seed, corrected=True):
        weight = "weight" if kind == "weighted" and corrected else None
        model = miv.TwoSampleLVR.from_formula(
            FORMULA, *surveys(seed, kind, **design), outcome_weights=weight, exposure_weights=weight
        )
        keywords = {"groups": "psu"} if kind == "clustered" else None
        return model.fit(cov_type=cov_type, cov_kwds=keywords) if corrected else model.fit()

    return fit


TUKEY = {"loss": "tukey", "overdispersion": True}
CURSE = {"count": 5000, "F": 5, "selected": 5e-8, "precision": 1.5}
DESIGNS = {
    "overlap": _summaries({"count": 300, "F": 4, "corr": 0.7}, {"outcome_corr": 0.7}),
    "overlap, few": _summaries({"count": 20, "corr": -0.7}, {"outcome_corr": -0.7}),
    "outliers": _summaries({"outliers": 0.1}, **TUKEY),
    "outliers, Huber": _summaries({"outliers": 0.1}, loss="huber", overdispersion=True),
    "outliers, few": _summaries({"count": 30, "outliers": 0.06, "tau": 0.5}, **TUKEY),
    "curse": _summaries(CURSE, {"selected": 5e-8}),
    "curse, all": _summaries(
        CURSE | {"tau": 1, "corr": 0.3}, {"selected": 5e-8, "outcome_corr": 0.3}, **TUKEY
    ),
    "overdispersed": _summaries({"tau": 1.5}, overdispersion=True),
    "weak, overdispersed": _summaries({"F": 1.2, "tau": 1.5}, overdispersion=True),
    "weak": _summaries({"F": 1.5}),
    "heteroskedastic": _surveys("heteroskedastic", "HC1"),
    "clustered": _surveys("clustered", "cluster"),
    "25 clusters": _surveys("clustered", "cluster", cluster=40),
    "weighted": _surveys("weighted", None),
}


def coverage(name, reps, tests=("t",), corrected=True, value=BETA):
    """For each test, the share of samples in which it accepts `value` at 5%."""

    def pvalue(results, test):
        if test == "t":
            return results.t_test((np.eye(len(results.params))[-1], value)).pvalue.item()
        return getattr(results, f"{test}_test")(value).pvalue

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = (DESIGNS[name](seed, corrected) for seed in range(reps))
        return np.mean([[pvalue(fit, test) > 0.05 for test in tests] for fit in fits], axis=0)

"""GWAS files, from their headers to aligned effects."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from mr_designs import gwas, raw_files
from numpy.testing import assert_allclose

import manyiv_sm as miv

EXPOSURE, OUTCOME, TRUTH = raw_files(300)
#: The exposure's alleles and frequency, the outcome's, and the status.
ALLELES = """A,G,0.3,A,G,0.3,same
A,G,0.3,g,a,0.7,swapped
A,G,0.5,T,C,0.5,strand
A,G,0.3,C,T,0.7,strand swapped
A,G,0.3,A,C,0.3,allele mismatch
A,T,0.2,A,T,0.2,same
A,T,0.2,T,A,0.8,swapped
A,T,0.2,T,A,0.2,strand
A,T,0.2,A,T,0.8,strand swapped
C,G,0.45,C,G,0.4,ambiguous
C,G,0.3,C,G,0.42,ambiguous
C,G,0.3,G,C,0.58,ambiguous
C,G,,C,G,0.1,ambiguous
A,ATG,0.1,ATG,A,0.9,swapped
ATG,A,0.1,I,D,0.1,same
D,I,0.1,I,D,0.9,swapped
AC,A,0.1,TG,T,0.1,allele mismatch
A,G,0.3,G,,,swapped
A,G,0.3,T,,,allele mismatch
A,T,0.3,A,,,ambiguous
A,G,0.3,,,,missing value"""


def test_each_rule_for_alleles():
    names = [f"{n}.{s}" for s in ("exposure", "outcome") for n in ("ea", "nea", "eaf")]
    both = pd.read_csv(io.StringIO(ALLELES), names=[*names, "status"]).assign(beta=1.0, se=1.0)
    both["SNP"] = [f"v{j}" for j in both.index]
    found = miv.harmonise(both, both)
    assert list(found.status) == list(both.status)
    signs = both.status.map({"same": 1, "strand": 1, "swapped": -1, "strand swapped": -1})
    assert_allclose(found.beta_outcome, signs)
    assert list(found.mr_keep) == list(signs.notna())
    assert set(miv.harmonise(both, both, palindromic="drop").status[5:13]) == {"ambiguous"}
    assert set(miv.harmonise(both, both, palindromic="keep").status[5:13]) == {"same", "swapped"}


def test_the_true_alignment_is_found():
    found = miv.harmonise(EXPOSURE, OUTCOME)
    kept = found[found.mr_keep]
    assert list(found.SNP) == list(TRUTH.SNP) and set(found.status[~found.mr_keep]) == {"ambiguous"}
    assert_allclose(kept.beta_outcome, TRUTH.beta_outcome[found.mr_keep])
    assert_allclose(kept.eaf_outcome, kept.eaf_exposure)
    dropped = miv.TwoSampleLVR.from_summary(found).fit().dropped
    assert dropped.columns == dict.fromkeys(found.SNP[~found.mr_keep], "ambiguous")


def layouts():
    name, a, b, eaf, beta, se = (OUTCOME[column] for column in OUTCOME)
    is_ref = beta > 0
    plink = {"ID": name, "REF": a.where(is_ref, b), "ALT": b.where(is_ref, a), "A1": a}
    plink = pd.DataFrame(plink | {"A1_FREQ": eaf, "OR": np.exp(beta), "LOG(OR)_SE": se})
    limits = {f"ci_{k}": np.exp(beta + z * 1.959964 * se) for k, z in (("lower", -1), ("upper", 1))}
    return {
        "plink": pd.concat([plink.assign(TEST="ADD"), plink.assign(TEST="AGE", OR=3)]),
        "saige": {
            "MarkerID": name,
            "Allele1": b,
            "Allele2": a,
            "AF_Allele2": eaf,
            "BETA": beta,
            "SE": se,
        },
        "regenie": {"ID": name, "ALLELE0": b, "ALLELE1": a, "A1FREQ": eaf, "BETA": beta, "SE": se},
        "limits": {
            "#rsID": name.str.upper(),
            "EA": a,
            "NEA": b,
            "EAF": eaf,
            "odds ratio": np.exp(beta),
        }
        | limits,
        "text": OUTCOME.astype(str).map(" {} ".format)
        if hasattr(OUTCOME, "map")
        else OUTCOME.astype(str),
        "polars": pl.from_pandas(OUTCOME),
        "arrow": pa.Table.from_pandas(OUTCOME),
        "categories": OUTCOME.astype({"MarkerName": "category", "Allele1": "category"}),
        "repeated": pd.concat([OUTCOME, OUTCOME[:9], OUTCOME[:9].assign(Allele1="ATT")]),
    }


@pytest.mark.parametrize("layout", layouts())
def test_layouts(layout):
    found, expected = (miv.harmonise(EXPOSURE, each) for each in (layouts()[layout], OUTCOME))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


def test_positions_and_other_headers():
    places = EXPOSURE.set_index("rsid").loc[OUTCOME.MarkerName]
    outcome = OUTCOME.rename(columns={"Effect": "logHR"}).assign(
        MarkerName=".",
        CHR=[f"chr{each}" for each in places.chromosome],
        BP=places.base_pair_location.to_numpy(float),
    )
    found = miv.harmonise(EXPOSURE, outcome, on="position", outcome_columns={"beta": "logHR"})
    pd.testing.assert_frame_equal(found, miv.harmonise(EXPOSURE, OUTCOME))


def test_variants_that_cannot_be_used():
    exposure, outcome = EXPOSURE[:6].copy(), OUTCOME.sort_index()[:5].copy()
    exposure.loc[0, "rsid"], exposure.loc[1, "beta"], outcome.loc[2, "StdErr"] = None, np.nan, 0
    exposure = pd.concat([exposure, exposure[3:4].assign(beta=1), exposure[5:]])
    found = miv.harmonise(exposure, pd.concat([outcome, outcome[4:].assign(Effect=1)]))
    assert list(found.status) == ["missing value"] * 3 + ["duplicate"] * 2 + ["absent"]
    assert found.beta_outcome.isna().all() and not found.mr_keep.any()


@pytest.mark.parametrize("options", [{}, {"loss": "tukey", "overdispersion": True}])
def test_no_result_depends_on_the_coding_or_the_order(options):
    rng, exposure = np.random.default_rng(1), EXPOSURE.copy()
    swapped, turned = rng.random((2, 300)) < 0.5
    pair = ["effect_allele", "other_allele"]
    exposure.loc[swapped, pair] = exposure.loc[swapped, pair[::-1]].to_numpy()
    exposure.loc[swapped, "beta"] *= -1
    exposure.loc[swapped, "effect_allele_frequency"] = 1 - exposure.effect_allele_frequency
    for name in pair:
        exposure.loc[turned, name] = exposure[name].map(dict(zip("ACGT", "TGCA", strict=True)))
    first, second = (
        miv.TwoSampleLVR.from_summary(miv.harmonise(each, OUTCOME), outcome_corr=0.2).fit(**options)
        for each in (EXPOSURE, exposure.sample(frac=1, random_state=0))
    )
    pd.testing.assert_frame_equal(first.compare(), second.compare(), rtol=1e-6)
    assert_allclose(*(each.conf_set("k").intervals for each in (first, second)), rtol=1e-6)
    assert_allclose(
        first.variants.abs(), second.variants.loc[first.variants.index].abs(), rtol=1e-5
    )


@pytest.mark.parametrize(
    "outcome, options, cause",
    [
        (OUTCOME.assign(MarkerName="1:" + OUTCOME.MarkerName), {}, "in common.*on='position'"),
        (OUTCOME.drop(columns="StdErr"), {}, "'se'.*outcome_columns"),
        (OUTCOME, {"on": "position"}, "'chromosome'.*outcome_columns"),
        (OUTCOME, {"exposure_columns": {"slope": "beta"}}, "exposure_columns must be"),
        (OUTCOME, {"outcome_columns": {"beta": "b"}}, "outcome_columns names 'b'"),
        (OUTCOME.assign(Freq1=100 * OUTCOME.Freq1), {}, "between 0 and 1"),
        (
            OUTCOME.assign(Effect=OUTCOME.Effect.astype(str).str.replace(".", ",")),
            {},
            "decimal mark",
        ),
        (OUTCOME.assign(TEST="DOM"), {}, "no rows of an additive test"),
        (OUTCOME, {"palindromic": "guess"}, "palindromic"),
        (OUTCOME, {"tolerance": 0.5}, "tolerance"),
    ],
)
def test_refusals(outcome, options, cause):
    with pytest.raises(miv.IVError, match=cause):
        miv.harmonise(EXPOSURE, outcome, **options)


def test_from_summary_never_ignores_alleles():
    merged = EXPOSURE.merge(OUTCOME, left_on="rsid", right_on="MarkerName").rename(
        columns={"rsid": "snp"}
    )
    merged = merged.rename(
        columns={"beta": "Beta.Exposure", "standard_error": "SE.exposure", "Effect": "beta.outcome"}
        | {"StdErr": "se.outcome", "effect_allele": "effect_allele.exposure"}
    )
    for frame in (merged, merged.rename(columns={"Allele1": "effect_allele.outcome"})):
        with pytest.raises(miv.IVError, match=r"disagree for 'rs\d+'.*harmonise"):
            miv.TwoSampleLVR.from_summary(frame)
    agree = merged["effect_allele.exposure"] == merged.Allele1.str.upper()
    assert (
        miv.TwoSampleLVR.from_summary(merged.assign(mr_keep=agree).drop(columns="Allele2"))
        .fit()
        .nobs
        == agree.sum()
    )
    with pytest.raises(miv.IVError, match="harmonise"):
        miv.TwoSampleLVR.from_summary(EXPOSURE, OUTCOME)


@pytest.mark.parametrize(
    "effects, errors",
    [
        (["ldl", "hdl"], ["hdl", "ldl"]),
        (["beta_ldl", "beta_hdl"], ["hdl.se", "ldl.se"]),
        (["b1", "b2"], ["s2", "s1"]),
    ],
)
def test_errors_are_matched_to_effects_by_label(effects, errors):
    one, two = gwas(0), gwas(1)
    beta, se = (
        np.column_stack([one[name], two[name]]) for name in ("beta_exposure", "se_exposure")
    )

    def fit(errors):
        inputs = pd.DataFrame(beta, columns=effects), errors, one.beta_outcome, one.se_outcome
        return miv.TwoSampleLVR.from_summary(*inputs).fit().bse

    assert_allclose(fit(pd.DataFrame(se[:, ::-1], columns=errors)), fit(se))
    for unrelated in (["p", "q"], None):
        assert_allclose(fit(pd.DataFrame(se, columns=unrelated)), fit(se))
    with pytest.raises(miv.IVError, match=r"'tg'.*only in part"):
        fit(pd.DataFrame(se, columns=[effects[1], "tg"]))

"""Names and values against patsy and formulaic."""

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula
from numpy.testing import assert_allclose
from scipy import sparse

import manyiv_sm as miv

from dense import array, projector

pytestmark = pytest.mark.filterwarnings("ignore:Dropped as collinear")

FACTORS = [
    *[
        "w",
        "v",
        "a",
        "t",
        "C(b)",
        "C(b, Sum)",
        "C(a, Helmert)",
        "C(b, Poly)",
        "C(a, Diff)",
        "I(w > 0)",
    ],
    *["C(a, Treatment('q'))", "C(b, Treatment(reference=-1))", "C(b, levels=[3, 1, 2])", "ordered"],
    *[
        "center(w)",
        "standardize(v, ddof=1)",
        "bs(w, df=4)",
        "cr(v, df=3)",
        "np.exp(v)",
        "Q('odd name')",
    ],
    *[
        "center(I(center(w) ** 2))",
        "C(b, [[1, 0], [0, 2], [1, 1]])",
        "te(cr(w, df=3), cc(v, df=2))",
    ],
]


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 500
    frame = pd.DataFrame(rng.normal(size=(n, 6)), columns=["y", "x", "z", "w", "v", "odd name"])
    frame["a"] = rng.choice(list("pqr"), n)
    frame["b"] = rng.integers(1, 4, n)
    frame["t"] = rng.random(n) < 0.4
    frame["ordered"] = pd.Categorical(rng.choice(["low", "high"], n), ["low", "high"])
    return frame.assign(x=frame.x + frame.z)


def random_sum(rng):
    def term():
        first, *others = rng.choice(FACTORS, rng.integers(1, 4), replace=False)
        return first + "".join(f" {rng.choice([':', ':', '*', '/'])} {other}" for other in others)

    terms = " + ".join(term() for _ in range(rng.integers(1, 3)))
    return rng.choice([terms, terms, f"0 + {terms}", f"{terms} - 1", f"({terms} + v)**2 - v:w"])


@pytest.mark.parametrize("seed", range(60))
def test_generated_controls_are_patsys(data, seed):
    text = random_sum(np.random.default_rng(seed))
    expected = patsy.dmatrix(text, data)
    if expected.shape[1] > 300:
        text = text.split("+")[0].strip("( ") + " + w"
        expected = patsy.dmatrix(text, data)
    res = miv.liml(f"y ~ [x ~ z] + {text}", data).fit()
    assert res.model.blocks.Z1_names == expected.design_info.column_names
    assert_allclose(array(res.model.blocks.Z1), expected, atol=1e-10)
    assert_allclose(res.predict(data.iloc[10:14]), res.fittedvalues.iloc[10:14], atol=1e-7)


@pytest.mark.parametrize(
    ("instruments", "controls"),
    [
        ("C(b):a + C(b):t", "a + t"),
        ("C(b):a:t", "a:t"),
        ("a", "0 + C(b)"),
        ("a + z:a", "w"),
        ("z + a:w", "w:t"),
    ],
)
def test_instruments_are_coded_jointly_with_the_controls(data, instruments, controls):
    res = miv.liml(f"y ~ [x ~ {instruments}] + {controls}", data).fit()
    blocks, joint = res.model.blocks, patsy.dmatrix(f"{controls} + {instruments}", data)
    assert sparse.issparse(blocks.Z2) and not res.dropped
    assert sorted(blocks.Z1_names + blocks.Z2_names) == sorted(joint.design_info.column_names)
    assert_allclose(projector(array(res.model.instrument)), projector(joint), atol=1e-10)


def test_an_instrument_takes_no_column_from_a_control(data):
    res = miv.liml("y ~ [x ~ a + z] + a:C(b)", data).fit()
    assert (res.n_controls, res.n_instruments) == (9, 1)
    assert "a" in res.dropped.columns


def test_endogenous_terms_follow_the_controls(data):
    res = miv.liml("y ~ [t + x:a ~ z * a + v] + w + a", data).fit()
    assert list(res.params.index) == [
        "Intercept",
        "a[T.q]",
        "a[T.r]",
        "w",
        "t[T.True]",
        "x:a[p]",
        "x:a[q]",
        "x:a[r]",
    ]


@pytest.mark.parametrize(
    "text",
    [
        "a*w + t",
        "0 + C(b, contr.sum) + v",
        "poly(w, 2) + `odd name` + {v**2}",
        "scale(v) + bs(w, df=4):ordered",
    ],
)
def test_the_formulaic_engine(data, text):
    res = miv.liml(f"y ~ [x ~ z + z:a] + {text}", data, engine="formulaic").fit()
    expected = formulaic.model_matrix(text, data, context={})
    assert res.model.blocks.Z1_names == list(expected.columns)
    assert sparse.issparse(res.model.blocks.Z1)
    assert_allclose(res.model.blocks.Z1.toarray(), expected.astype(float), atol=1e-12)
    assert_allclose(res.predict(data.iloc[5:7]), res.fittedvalues.iloc[5:7])
    assert len(res.wald_test_terms().table) == len(expected.model_spec.terms) + 1


def test_the_engines_agree_with_gaps_weights_and_absorbed_effects(data):
    data = data.assign(weight=np.exp(data.v))
    data.loc[3, "w"], data.loc[8, "a"], data.loc[9, "weight"] = np.nan, None, 0
    ours, theirs = (
        miv.liml(
            "y ~ [x ~ z + C(b)] + center(w) + a", data, weights="weight", absorb="t", engine=engine
        ).fit("HC1")
        for engine in ("patsy", "formulaic")
    )
    assert theirs.nobs == 497
    assert sorted(np.concatenate(list(theirs.dropped.rows.values()))) == [3, 8, 9]
    assert_allclose(theirs.bse[ours.bse.index], ours.bse)
    assert_allclose(theirs.predict(data.head(10)), ours.predict(data.head(10)))
    with pytest.raises(ValueError, match="level"):
        theirs.predict(data.head(2).assign(a="new"))


@pytest.mark.skipif(
    not hasattr(statsmodels.formula, "options"), reason="statsmodels 0.14 has one engine"
)
def test_the_global_engine_is_honoured(data, monkeypatch):
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
    assert "t" in miv.liml("y ~ [x ~ z] + t", data).exog_names
    res = miv.liml("y ~ [x ~ z] + t", data, engine="patsy").fit()
    assert res.f_test("t[T.True] = 0").pvalue == pytest.approx(res.pvalues["t[T.True]"])
    assert_allclose(res.predict(data), res.fittedvalues)

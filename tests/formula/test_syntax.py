"""Formula text: what must parse, what must be refused, and the roles of variables."""

import numpy as np
import pandas as pd
import pytest

import manyiv_sm as miv
from manyiv_sm.formula.syntax import parse_terms

engines = pytest.mark.parametrize("engine", ["patsy", "formulaic"])


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ [x ~ z]",
        "y~[x~z]",
        "y ~ 1 + [x ~ z]",
        "\n y ~\n [x ~\n\t z]\n",
        "y ~ [x ~ C(g, levels=[1, 2])]",
        'y ~ [x ~ Q("a[1] ~ b")]',
        "y ~ [x ~ twice(z)]",
        "y ~ [x ~ I(~flag)]",
        "y ~ [x ~ outside]",
        "y ~ [x ~ np.array([1, 5])[z]]",
        "y ~ [x ~ I(z * C)]",
        "y ~ [x ~ C(z)]",
        "y ~ [x ~ z.map(lambda v: 3 * v)]",
    ],
)
def test_text_that_parses(toy, formula):
    def twice(values):
        return 2 * values

    outside, C = toy.z.to_numpy() + 1, 3  # noqa: F841
    toy = toy.assign(g=toy.z + 1, flag=toy.z > 0, **{"a[1] ~ b": toy.z})
    res = miv.tsls(formula, toy).fit()
    assert res.params.to_dict() == pytest.approx({"Intercept": 2, "x": 2})
    assert res.bse["x"] == pytest.approx(0.2887, abs=1e-4)


@engines
def test_a_column_named_c(toy, engine):
    data, formula = toy.rename(columns={"w": "C"}), "y ~ [x ~ C(z)] + C"
    expected = miv.tsls("y ~ [x ~ z] + w", toy).fit().params["w"]
    assert miv.tsls(formula, data, engine=engine).fit().params["C"] == pytest.approx(expected)


@engines
@pytest.mark.parametrize(
    "formula", ["y ~ 0 + [x ~ z]", "y ~ [x ~ z] - 1", "y ~ -1 + [x ~ z]", "y ~ [x ~ z] + 0"]
)
def test_without_an_intercept(toy, formula, engine):
    assert miv.tsls(formula, toy, engine=engine).fit().params.to_dict() == pytest.approx(
        {"x": 18 / 7}
    )


def test_the_bracket_may_stand_anywhere(toy):
    first, second = (
        miv.tsls(f, toy).fit().params
        for f in ("y ~ w + [x ~ z] + I(w**2)", "y ~ [x ~ z] + w + I(w**2)")
    )
    pd.testing.assert_series_equal(first, second)


@pytest.mark.parametrize("last", ["z4999", "I(z4999)"])
def test_five_thousand_summed_instruments_parse(last):
    terms = parse_terms(
        " + ".join([*(f"z{j}" for j in range(4999)), last]) + " - z7" * (last != "z4999"),
        intercept=False,
    )
    assert len(terms) == 5000 - (last != "z4999") and terms[-1] == (last,)


def test_a_long_sum_fits():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(800, 602))).add_prefix("z")
    formula = "z600 ~ [z601 ~ " + " + ".join(data.columns[:599]) + " + I(z599)]"
    assert miv.liml(formula, data).fit().n_instruments == 600


@engines
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + z", r"no \[x ~ z\] bracket"),
        ("y ~ [x ~ z] + [w ~ z]", "one bracket"),
        ("y ~ [x ~ z", r"unclosed '\['.*y ~ \[x ~ z1"),
        ("y ~ (x = z)", r"Stata.*y ~ \[x ~ z1"),
        ("y ~ x | z", r"R's.*y ~ \[x ~ z1"),
        ("y ~ [x ~ z] | w", "absorb="),
        ("y ~ [x ~ zz]", "no column 'zz'. Did you mean 'z'"),
        ("Y ~ [x ~ z]", "Did you mean 'y'"),
        ("[x ~ z]", "needs an outcome"),
        ("y ~ [x ~ ]", "both sides"),
        ("y ~ w * [x ~ z]", "joined to the other terms by"),
        ("y + w ~ [x ~ z]", "outcome"),
        ("y ~ [x ~ 0 + z]", "does not remove the intercept"),
        ("y ~ [x ~ x]", "'x' is endogenous, but the instrument 'x'"),
        ("y ~ [x ~ z] + x", "'x' is endogenous, but the control 'x'"),
        ("y ~ [x ~ z] + x:w", "'x' is endogenous, but the control 'x:w'"),
        ("y ~ [np.log(x) ~ z] + x", "is endogenous"),
        ("y ~ [x ~ z + y]", "'y' is the outcome"),
        ("y ~ [x + w ~ z]", r"not identified: 2 endogenous \('x', 'w'\), but 1"),
        ("y ~ [x ~ z] + z", "not identified"),
        ("y ~ [x ~ z + copy]", "instruments fit 'x' exactly"),
        ("y ~ [x ~ z] + copy", "'x' is constant, or collinear with the controls"),
        ("y ~ [x + copy ~ z + w]", "'x', 'copy' are collinear"),
        ("copy ~ [x ~ z]", "'copy' is an exact linear function"),
        ("y ~ [x ~ C(row)]", "8 levels in 8 rows. The limit"),
    ],
)
def test_slips_and_roles(toy, formula, message, engine):
    with pytest.raises(miv.IVError, match=message):
        miv.liml(formula, toy.assign(copy=3 * toy.x + 1, row=range(8)), engine=engine).fit()


@pytest.mark.parametrize("formula", ["y ~ [x ~ z] + w^2", "y ~ [x ~ I(z^2)]"])
def test_a_caret_is_not_a_power(toy, formula):
    with pytest.raises(miv.IVError, match=r"I\(x\*\*2\)"):
        miv.liml(formula, toy)


def test_a_power_of_one_term_warns(toy):
    with pytest.warns(miv.IVWarning, match=r"I\(x\*\*2\)"):
        miv.liml("y ~ [x ~ z] + w**2", toy)


def test_an_interaction_with_a_control_may_be_endogenous(frame):
    assert list(miv.liml("y ~ [x + x:w ~ z1 + z1:w] + w", frame).fit().params.index)[-2:] == [
        "x",
        "x:w",
    ]


def test_eval_env(toy):
    def fit(**options):
        return miv.tsls("y ~ [x ~ helper(z)]", toy, **options).fit().params["x"]

    def helper(z):
        return z

    assert fit(eval_env=1) == fit(eval_env={"helper": helper}) == pytest.approx(2)
    with pytest.raises(miv.IVError, match="'helper' is not defined"):
        fit(eval_env=-1)


@engines
def test_sizes_beyond_the_limits_are_refused_at_once(engine):
    n = 120_000
    data = (
        pd.DataFrame(np.zeros((n, 102), np.int8))
        .add_prefix("z")
        .assign(id=np.arange(n), pair=np.arange(n) // 2)
    )
    data["y"], data["x"], data["a"] = 1.0, 2.0, np.arange(n) % 1000
    hundred = " + ".join(f"z{j}" for j in range(100))
    for instruments, message in [
        (f"({hundred})**4", "limit is 20,000"),
        ("C(id)", "120,000 levels in 120,000 rows. The limit"),
        ("C(pair)", "limit is 50,000"),
        ("C(a):C(pair)", "limit is 50,000"),
    ]:
        with pytest.raises(miv.IVError, match=message):
            miv.liml(f"y ~ [x ~ {instruments}]", data, engine=engine)


@engines
@pytest.mark.filterwarnings("ignore")
def test_mangled_formulas_fit_or_get_a_clear_error(frame, engine):
    rng, refused = np.random.default_rng(0), 0
    symbols = [
        *"[]()~+-*:/|^,.'\"`{}#\\\n 01=@é",
        "**",
        "C(",
        "I(",
        "lambda",
        "x",
        "region",
        "None",
        "\0",
    ]
    for _ in range(400):
        text = (
            "y ~ [x + x2 ~ z1 * z2 + C(judge, Sum) + bs(z3, df=3)] + center(w):region + Q('year')"
        )
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(len(text))
            text = (
                text[:at]
                + str(rng.choice(symbols)) * rng.integers(2)
                + text[at + rng.integers(3) :]
            )
        try:
            assert np.isfinite(miv.liml(text, frame, engine=engine).fit().params).all()
        except miv.IVError:
            refused += 1
    assert 200 < refused < 400

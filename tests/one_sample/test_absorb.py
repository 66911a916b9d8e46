"""Absorbed fixed effects give what their dummies do."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import manyiv_sm as miv

import designs

pytestmark = pytest.mark.filterwarnings("ignore:.*too many for the variance", "ignore:This overid")
FITS = [
    *[(cls, None, None) for cls in (miv.TSLS, miv.Fuller, miv.EfficientLIML, miv.UJIVE, miv.HFUL)],
    (miv.LIML, "many-nonnormal", None),
    (miv.LIML, "HC1", None),
    (miv.LIML, "cluster", {"groups": np.arange(400) % 50}),
    (miv.TSLS, "HAC", {"maxlags": 2}),
]


@pytest.mark.parametrize(("cls", "cov_type", "cov_kwds"), FITS)
@pytest.mark.parametrize(
    ("absorb", "dummies"),
    [("firm", "C(firm)"), ("year + firm", "C(year) + C(firm)"), (["year:flag"], "C(year):flag")],
)
@pytest.mark.parametrize("weights", [None, "weight"])
def test_absorbed_equals_plain(cls, cov_type, cov_kwds, absorb, dummies, weights):
    data = designs.mixed(400).assign(flag=lambda d: d.z3 > 0)
    absorbed = cls.from_formula(designs.ONE, data, absorb=absorb, weights=weights).fit(
        cov_type, cov_kwds
    )
    plain = cls.from_formula(f"{designs.ONE} + {dummies}", data, weights=weights).fit(
        cov_type, cov_kwds
    )
    names = ["C(region)[T.north]", "C(region)[T.west]", "w", "x"]
    assert list(absorbed.params.index) == names
    assert_allclose(absorbed.params, plain.params[names], rtol=1e-9)
    assert_allclose(absorbed.cov_params(), plain.cov_params().loc[names, names], rtol=1e-9)
    for name in ("df_resid", "n_controls", "n_instruments", "rsquared", "resid"):
        assert_allclose(getattr(absorbed, name), getattr(plain, name), rtol=1e-9, atol=1e-11)
    # The textbook overidentification tests count absorbed effects out of the rows, and not dummies.
    textbook = absorbed.cov_type in ("nonrobust", "HC1")
    if textbook:
        share = 1 - (absorbed.n_controls - 3) / 400
        assert absorbed.overid_test().statistic == pytest.approx(
            share * plain.overid_test().statistic
        )
    assert absorbed.rank_test("wald").pvalue == pytest.approx(plain.rank_test("wald").pvalue)
    for test in ("ar_test", "overid_test")[: 2 - textbook]:
        assert getattr(absorbed, test)().pvalue == pytest.approx(
            getattr(plain, test)().pvalue, rel=1e-8
        )
    assert_allclose(absorbed.predict(data.head()), plain.predict(data.head()), rtol=1e-9)


def test_many_levels_in_disconnected_sets():
    data = designs.mixed(3000)
    data["worker"] = np.arange(3000) // 4
    data["firm"] = data.worker // 75 * 3 + data.firm % 3
    res = miv.liml("y ~ [x ~ z1 + z2] + w", data, absorb="firm + worker").fit("HC1")
    assert res.n_controls == 750 + 30 - 10 + 1 and not res.dropped
    with pytest.warns(miv.IVWarning):
        plain = miv.liml("y ~ [x ~ z1 + z2] + w + C(worker) + C(firm)", data).fit("HC1")
    assert_allclose(res.bse, plain.bse[["w", "x"]], rtol=1e-9)


def test_what_the_effects_absorb_is_reported(frame):
    frame["size"] = np.sqrt(frame.firm)
    with pytest.warns(miv.IVWarning, match="absorbed effects.*'size'"):
        res = miv.liml("y ~ [x ~ z1 + z2] + size", frame, absorb="firm").fit()
    assert list(res.params.index) == ["x"] and "C(firm)  absorbed" in str(res.summary())
    for formula, absorb, message in [
        ("y ~ [size ~ z1]", "firm", "'size' is constant, or collinear"),
        ("y ~ [x ~ size]", "firm", "not identified"),
        ("y ~ [x ~ z1]", "frim", "Did you mean 'firm'"),
        ("y ~ [x ~ z1]", 3, "absorb must name columns"),
    ]:
        with pytest.raises(miv.IVError, match=message):
            miv.liml(formula, frame, absorb=absorb)

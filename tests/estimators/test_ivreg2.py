"""The output of Stata's ivreg2 on Card's data and on the wage panel.

The numbers are from the Stata benchmarks of ivreg2r (github.com/restatr/ivreg2r, commit 8c666db;
MIT licence, copyright 2026 Francis DiTraglia). Those that differ by design are left out.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import manyiv_sm as miv

import references

STATISTICS = {
    "overid": lambda fit, case: fit.overid_test().statistic,
    "overid_lr": lambda fit, case: fit.overid_test("lr").statistic,
    "c": lambda fit, case: fit.overid_test(suspect=case["suspect"]).statistic,
    "cragg_donald_f": lambda fit, case: fit.rank_test().statistic / fit.n_instruments,
    "kp_wald_f": lambda fit, case: fit.rank_test("wald").statistic / fit.n_instruments,
    "rank_lm": lambda fit, case: fit.rank_test("lm").statistic,
    "ar_f": lambda fit, case: fit.ar_test().statistic,
    "stock_wright": lambda fit, case: fit.ar_test().statistic * fit.n_instruments,
    "endogeneity_lm": lambda fit, case: fit.endogeneity_test("lm").statistic,
    "nobs": lambda fit, case: fit.nobs,
    "params": lambda fit, case: fit.params,
    "bse": lambda fit, case: fit.bse * (fit.df_resid / fit.nobs) ** (0.5 * ("divisor" in case)),
}


@references.having("ivreg2")
@pytest.mark.filterwarnings("ignore::manyiv_sm.IVWarning")
def test_against_stata(case):
    model = getattr(miv, case["estimator"]).from_formula(
        case["formula"], references.data_of(case), **case["model"]
    )
    fit = model.fit(**case["fit"])
    for name, expected in case["expected"].items():
        found = STATISTICS[name](fit, case)
        if isinstance(expected, dict):
            found, expected = found[list(expected)], list(expected.values())
        # Stata read the log wage rounded to seven digits.
        assert_allclose(np.asarray(found), expected, rtol=2e-5, err_msg=name)

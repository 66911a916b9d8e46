"""Real studies: their published numbers, and the notes that they must and must not get."""

import pytest

import manyiv_sm as miv

from advice_designs import run_calls
from references import data_of, having

SHARES = " + ".join(f"s{j}" for j in range(770))


def assert_as_printed(value, printed):
    assert value == pytest.approx(float(printed), abs=1.5 * 10.0 ** -len(printed.partition(".")[2]))


@having("replications")
def test_a_study(case):
    data, formula = data_of(case), case["formula"].replace("SHARES", SHARES)
    options, covariance = case.get("options", {}), case.get("fit", {})
    results = getattr(miv, case["model"])(formula, data, **options).fit(**covariance)
    notes = results.notes
    assert set(case["must"]) <= set(notes) and not set(case["must_not"]) & set(notes)

    found = {
        "params": lambda: results.params,
        "bse": lambda: results.bse,
        "liml": lambda: miv.liml(formula, data, **options).fit().params,
        "overid": lambda: results.overid_test().statistic,
        "effective_F": lambda: results.first_stage.table["effective_F"].item(),
        "critical_value": lambda: results.first_stage.critical_value.item(),
    }
    for name, printed in case.get("published", {}).items():
        for param, text in printed.items() if isinstance(printed, dict) else [(None, printed)]:
            assert_as_printed(found[name]() if param is None else found[name]()[param], text)
    # JIVE on the examiners takes seconds, and has tests of its own.
    if case["data"] != "fhl.parquet":
        run_calls(results, data=data)

"""What a summary says of a two-sample fit: its diagnostics, and notes on what to trust."""

from __future__ import annotations

from typing import Any

import numpy as np

from manyiv_sm._errors import listing
from manyiv_sm.models.diagnosis import JUST_IDENTIFIED, dropped_note, is_weak, test_line
from manyiv_sm.models.two_sample_estimation import profile_lvr

#: Pairs of a label and a value, and the notes that go with them.
Findings = tuple[list[tuple[str, str]], list[str]]

_ASSUMED = {
    "many": "allow for many weak instruments. They assume normal errors or even leverages, and",
    "many-nonnormal": "allow for many weak instruments and for heavy tails. They assume",
    "nonrobust": "assume few, strong instruments, and",
    "second-order": "count the errors of the exposures' effects but not the bias. They assume",
}


def diagnose(results: Any, alpha: float) -> Findings:
    """The lines and the notes below the coefficients."""
    strength_lines, strength_notes = _strength(results)
    agreement_lines, agreement_notes = _heterogeneity(results)
    notes = [f"Standard errors {_ASSUMED[results.cov_type]} independent samples."]
    if results._estimate.caveat:
        notes.append(results._estimate.caveat)
    notes += agreement_notes + strength_notes + _bias_note(results) + dropped_note(results.dropped)
    return strength_lines + agreement_lines + _set_line(results, alpha), notes


def _strength(results: Any) -> Findings:
    table = results.first_stage.table
    several = len(table) > 1
    column = "conditional_F" if several else "concentration"
    lines = [
        (f"First-stage F, {name}", f"{row['F']:.4g} ({column.replace('_', ' ')} {row[column]:.4g})")
        for name, row in table.iterrows()
    ]
    df = results.n_instruments - len(table) + 1
    weak = [name for name, F in table["conditional_F"].items() if is_weak(df * max(F - 1, 0), df)]
    if not weak:
        return lines, []
    given = ", given the other exposures" if several else ""
    return lines, [
        f"The instruments are weak for {listing(weak)}{given}, so the Wald interval can mislead. "
        "Report conf_set('ar')."
    ]


def _heterogeneity(results: Any) -> Findings:
    if results.n_instruments == len(results._source.exposures):
        return [("Heterogeneity", JUST_IDENTIFIED)], []
    test = results.overid_test()
    lines = [("Heterogeneity", test_line(test))]
    if test.pvalue >= 0.01 or results._estimate.options["overdispersion"]:
        return lines, []
    note = (
        "The instruments disagree: some are invalid or have direct effects, and these errors are "
        "too small."
    )
    if not results._individual:
        note += " If those effects are balanced, use overdispersion=True."
    return lines, [note]


def _set_line(results: Any, alpha: float) -> list[tuple[str, str]]:
    name, *others = results._source.exposures
    if others or (results._estimate.options["overdispersion"] and not results._is_lvr):
        return []
    return [(f"{100 * (1 - alpha):g}% AR set, {name}", results.conf_set("ar", alpha)._pieces())]


def _bias_note(results: Any) -> list[str]:
    if results._is_lvr:
        return []
    slopes = slice(results.n_controls, None)
    gaps = (results.params[slopes] - profile_lvr(results._source).beta) / results.bse[slopes]
    if not (gap := np.abs(gaps).max()) > 0.5:
        return []
    return [
        f"{results._title} is {gap:.1f} standard errors from LVR. Weak instruments bias it, "
        "towards zero with one exposure. Use TwoSampleLVR."
    ]

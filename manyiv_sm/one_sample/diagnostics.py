"""The text of a one-sample summary: its facts, its diagnostic lines and its notes."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.base.notes import JUST_IDENTIFIED, UNBOUNDED, applied, set_line, test_line
from manyiv_sm.inference.jackknife import STRENGTH_CUTOFF
from manyiv_sm.inference.outcomes import pieces
from manyiv_sm.one_sample.caveats import ON_COVARIANCE, WHY_EMPTY
from manyiv_sm.one_sample.findings import MOST_SHOWN, Findings
from manyiv_sm.one_sample.fit import Fit
from manyiv_sm.one_sample.notes import RULES, rejection
from manyiv_sm.one_sample.procedures.coefficients import METHODS
from manyiv_sm.one_sample.procedures.specification import OVERID_METHODS
from manyiv_sm.one_sample.procedures.strength import plain_concentration

T = TypeVar("T")
Line = tuple[str, str]

_UNCHECKED = (
    "An older release saved this fit without its rows, so some notes cannot be checked. Fit the "
    "model again to get them."
)
_SAVED_KEYS = {
    "overidentification test rejects": "overidentification",
    "not jointly identified": "weak",
    "instruments are weak": "weak",
    "has an estimated bias": "many-instruments",
    "too many for the variance": "many-instruments",
    "moves with the leverage": "heteroskedastic",
    "needs more clusters": "few-clusters",
}


def facts(fit: Fit, outcome: str) -> dict[str, str]:
    """The head of the summary."""
    reduction, shift = fit.reduction, fit.estimate.shift
    found = {
        "Dep. Variable": outcome,
        "No. Observations": f"{fit.problem.nobs:,}",
        "Estimator": fit.estimator.label + ", weighted" * fit.problem.dataset.weighted,
        "Excluded instruments": f"{fit.first_stage.n_instruments:,}",
        "Covariance Type": fit.covariance.name,
        "Controls": f"{fit.problem.n_controls:,}",
    }
    if not math.isnan(shift):
        found["kappa"] = f"{1 + shift:.6f}"
    found["Df Residuals"] = f"{reduction.df_resid:,}"
    if fit.problem.n_singletons:
        found["Singletons"] = f"{fit.problem.n_singletons:,}"
    return found | fit.covariance.facts


class Diagnosis(NamedTuple):
    """The lines below the coefficients, what is said of the covariance, and the keyed notes."""

    lines: list[Line]
    remarks: list[str]
    notes: dict[str, str]


def diagnose(fit: Fit, alpha: float) -> Diagnosis:
    """All that a summary says below its coefficients."""
    found = Findings(fit, alpha)
    # With no more clusters than instruments there are no tests, and the note on them says why.
    has_tests = found.n_pieces > fit.reduction.n_instruments
    if alpha in fit.printout and has_tests:
        return _as_saved(*fit.printout[alpha])
    lines = [line for part in (_strength, _overidentification, _sets) for line in part(found)]
    remarks = [*applied(ON_COVARIANCE, fit).values(), *found.refusals[:1] * has_tests]
    return Diagnosis(lines, remarks + [_UNCHECKED] * found.unchecked, applied(RULES, found))


def _as_saved(lines: list[Line], sentences: list[str]) -> Diagnosis:
    """The text that format 1 saved, with each sentence under the key that it would have today."""
    remarks, notes = [], dict[str, str]()
    for text in sentences:
        if key := next((key for words, key in _SAVED_KEYS.items() if words in text), None):
            notes[key] = f"{notes.get(key, '')} {text}".lstrip()
        else:
            remarks.append(text)
    # That release noted a rejection at 1% only.
    for label, text in lines:
        if label.startswith("Overid") and re.search(r"p = 0\.0[1-4]", text):
            notes["overidentification"] = rejection(text[text.index("p = ") :])
    if any(text == pieces([]) for _, text in lines):
        notes["empty-set"] = f"The confidence set is empty: {WHY_EMPTY}"
    lines = [(label, _explained(text)) for label, text in lines]
    return Diagnosis(lines, [*remarks, _UNCHECKED], notes)


def _explained(text: str) -> str:
    return text.replace("nan", "unknown") + UNBOUNDED * ("inf)" in text or "(-inf" in text)


def _line(label: str, kind: str, found: T | IVError | None, text: Callable[[T], str]) -> list[Line]:
    """No line for a statistic that does not apply, and a bare label for one that is refused."""
    if found is None:
        return []
    return [(label, "not available") if isinstance(found, IVError) else (label + kind, text(found))]


def _strength(found: Findings) -> Iterator[Line]:
    fit, strength, names = found.fit, found.strength, found.fit.problem.endogenous
    follows_fit = found.robust or fit.covariance.homoskedastic
    title = "First-stage F" if follows_fit else "Nonrobust first-stage F"
    if len(names) > 1:
        details = {"conditional F": strength.conditional_F}
    elif found.robust:
        details = {"effective F": strength.effective_F, "critical": strength.critical_value}
    else:
        details = {"concentration": plain_concentration(fit.first_stage)}
    for j, name in enumerate(names[: 2 * MOST_SHOWN]):
        text = "not available" if math.isnan(strength.F[j]) else f"{strength.F[j]:.4g}"
        if known := [f"{key} {v[j]:.4g}" for key, v in details.items() if not math.isnan(v[j])]:
            text += f" ({', '.join(known)})"
        yield f"{title}, {name}", text
    rank = f"Rank test ({'Kleibergen-Paap' if found.robust else 'Cragg-Donald'})"
    yield from _line(rank, "" if found.rank is found.rank_wald else ", LM", found.rank, test_line)
    source = "" if fit.leaves_out_groups else " (Mikusheva-Sun)"
    yield from _line("Jackknife F", source, found.jackknife_F, _jackknife_text)


def _jackknife_text(values: Array) -> str:
    shown = ", ".join("unknown" if math.isnan(v) else f"{v:.4g}" for v in values[:MOST_SHOWN])
    return f"{shown} (weak below {STRENGTH_CUTOFF})"


def _overidentification(found: Findings) -> Iterator[Line]:
    if not found.fit.first_stage.n_overidentifying:
        yield "Overidentification", JUST_IDENTIFIED
    kind = OVERID_METHODS[found.fit.covariance.default_overid].label
    yield from _line("Overidentification", f" ({kind})", found.overidentification, test_line)


def _sets(found: Findings) -> Iterator[Line]:
    title = f"{100 * (1 - found.alpha):g}% {METHODS[found.fit.covariance.default_set].label} set"
    for name, intervals in zip(found.fit.problem.endogenous, found.sets, strict=False):
        yield from _line(f"{title}, {name}", "", intervals, set_line)

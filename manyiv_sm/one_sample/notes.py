"""All advice on a one-sample fit: one rule for each key of `results.notes`.

A sentence gives what was found, with its figure, then what that does to the estimate or its test,
then what to run. tests/benchmarks/advice.py measures the rules.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from manyiv_sm._errors import listing
from manyiv_sm.base.notes import run
from manyiv_sm.inference.jackknife import STRENGTH_CUTOFF
from manyiv_sm.inference.outcomes import HypothesisTest
from manyiv_sm.one_sample import caveats
from manyiv_sm.one_sample.calls import Calls
from manyiv_sm.one_sample.covariances.hac import KernelSandwich
from manyiv_sm.one_sample.covariances.hc import HC1
from manyiv_sm.one_sample.covariances.homoskedastic import Classical, Many, ManyNonnormal
from manyiv_sm.one_sample.covariances.kinds import FEWEST_PIECES
from manyiv_sm.one_sample.findings import Findings
from manyiv_sm.one_sample.procedures import influence
from manyiv_sm.one_sample.procedures.identifiers import identifiers

#: From this many instruments on, sandwiches and the robust AR test are no remedy.
MANY = 10
#: An error that is off by this factor takes a 5% test to 7.5%.
_OFF = 1.1


def _has_many(found: Findings) -> bool:
    return found.fit.reduction.n_instruments >= MANY


def _jive_or_fewer(found: Findings, allows_for: str, *otherwise: str) -> str:
    """The remedy for many instruments that assumes least."""
    if not found.fit.estimator.shares_inputs:
        return f" JIVE, with the groups' dummies as instruments, allows for {allows_for}."
    advice = run(f"JIVE allows for {allows_for}", Calls(found).jive())
    return advice or " Use fewer instruments." + run("Meanwhile, check with", *otherwise)


# weak


def _weakness(found: Findings) -> str | None:
    """What shows that the instruments are weak, if anything does."""
    names, (name, F) = found.fit.problem.endogenous, found.F
    if len(names) > 1 and found.weak_at(0):
        j = found.weakest
        return (
            f"{listing(names)} are not jointly identified with any strength: the instruments are "
            f"weak for one combination of them (conditional F {found.conditional_F[j]:.4g} for "
            f"'{names[j]}')"
        )
    if isinstance(jackknife := found.jackknife_F, np.ndarray):
        if np.isnan(jackknife).any():
            return (
                "The strength of the instruments is unknown (the variance estimate of the "
                "jackknife F is not positive)"
            )
        if jackknife.min() > STRENGTH_CUTOFF:
            return None
        return f"The instruments are weak (jackknife F {jackknife.min():.4g} < {STRENGTH_CUTOFF})"
    if found.below_critical and not _has_many(found):
        critical = found.strength.critical_value[0]
        return f"The instruments are weak ({name} {F:.4g}, below its critical value {critical:.4g})"
    if found.weak_at(0):
        return f"The instruments are weak ({name} {F:.4g})"
    if found.weak_at(found.endogeneity):
        return (
            f"The instruments are weak for endogeneity this strong: errors that correlate at "
            f"{math.sqrt(found.endogeneity):.2f} need more than this {name} of {F:.4g}"
        )
    return None


def _weak(found: Findings) -> str | None:
    if not (weakness := _weakness(found)):
        return None
    note, calls = f"{weakness}, so the t-test and its interval can mislead.", Calls(found)
    if _overidentification(found) or _empty_set(found):
        return note
    uneven = _uneven_variance(found) or found.heavy_tail_factor > _OFF
    if _has_many(found) and (uneven or found.sandwich):
        instead = run("Report JIVE's set, which holds at any strength", calls.jive_set())
        return note + (instead or _jive_or_fewer(found, "this"))
    sets = [calls.robust_set()] if uneven else [calls.own_set(), calls.tf_set()]
    advice = run("Report a set that holds at any strength", *sets)
    return note + (advice or run("Use a test that holds at any strength", calls.ar_test()))


# many-instruments


def _excess(found: Findings) -> str | None:
    """What the number of instruments does to the fit, if anything."""
    fit, k = found.fit, found.fit.reduction.n_instruments
    estimator, covariance, spare = fit.estimator, fit.covariance, fit.reduction.n_overidentifying
    if not spare or (found.sandwich and estimator.allows_for_many(covariance)):
        return None
    if found.sandwich or not estimator.many_instruments:
        name, F = found.F
        if (reach := spare / math.sqrt(k * max(F, 1e-12))) > 0.5:
            return (
                f"With {k:,} instruments, the bias toward OLS can reach {reach:,.1f} standard "
                "errors, and then the t-test rejects too often."
            )
        if found.below_critical and _has_many(found):
            return (
                f"With {k:,} instruments the {name} of {F:.4g} is below its critical value, so "
                "the bias toward OLS may be over a tenth of OLS's own."
            )
    elif isinstance(covariance, Many | Classical):
        if (factor := found.heavy_tail_factor) > _OFF:
            return (
                f"With {k:,} instruments, heavy tails in unequal groups make the standard error "
                f"{factor:.2f} times the one above. They spoil the CLR set too."
            )
        if not covariance.many_instruments and (factor := influence.many_factor(fit)) > _OFF:
            return (
                f"Allowing for the {k:,} instruments makes the error {factor:.2f} times as large."
            )
    return None


def _many_instruments(found: Findings) -> str | None:
    if not _has_many(found) and _weakness(found):
        return None
    calls = Calls(found)
    if note := caveats.many_controls(found.fit):
        return note + run(
            f"With the same {found.fit.reduction.n_instruments:,} instruments", calls.jive()
        )
    if not (note := _excess(found)):
        return None
    if found.sandwich or _uneven_variance(found) or _overidentification(found):
        return note + _jive_or_fewer(found, "many instruments")
    if found.heavy_tail_factor > _OFF:
        return note + _jive_or_fewer(found, "both", calls.under(ManyNonnormal))
    note += run("If the variance is constant, use many-instrument errors", calls.under(Many))
    return note + run("; if in doubt, JIVE", calls.jive()).lstrip()


# heteroskedastic


def _uneven_variance(found: Findings) -> str | None:
    """What shows that the variance is not constant, if anything does."""
    fit = found.fit
    if isinstance(found.variance_drift, tuple):
        ratio, noise = found.variance_drift
        clear = (ratio > 1.3**2) | (ratio > _OFF**2) & (ratio - 1 > 2 * noise)
        if clear.any():
            return f"Robust errors are about {math.sqrt(ratio[clear].max()):.2f} times as large"
    exposed = fit.covariance.homoskedastic and fit.estimator.many_instruments
    if exposed and fit.reduction.n_overidentifying and influence.variance_follows_leverage(fit):
        return f"It moves with the leverage, and that may bias {fit.estimator.name}"
    return None


def _heteroskedastic(found: Findings) -> str | None:
    if not (effect := _uneven_variance(found)):
        return None
    under = " under these weights" * found.fit.problem.dataset.weighted
    test = " and the overidentification test fail" if found.overidentification else " fails"
    note = f"The error variance is not constant{under}. {effect}; the CLR set{test} too."
    robust = Calls(found).under(HC1)
    if _has_many(found) or not robust:
        return note + _jive_or_fewer(found, "heteroskedasticity with many instruments", robust)
    return note + run("Use robust errors", robust)


# few-clusters


def _for_weight(found: Findings) -> int:
    """The independent pieces that GMM and CUE need for their weight: ten for each instrument."""
    reduction = found.fit.reduction
    weighs = found.fit.estimator.estimated_weight and reduction.n_overidentifying
    return 10 * reduction.n_instruments if weighs else 0


def _scarcity(found: Findings) -> str | None:
    """Why the clusters of a sandwich are too few, if they are."""
    fit, count, k = found.fit, found.n_pieces, found.fit.reduction.n_instruments
    kind, known = fit.covariance.counted, found.effective_pieces
    size, effective = known if isinstance(known, tuple) else (count, count)
    # 19.6 is below the bar, and must not read as if it were at it.
    shown = f"{min(effective, 19) if effective < FEWEST_PIECES else effective:,.0f}"
    if found.crowded:
        return (
            f"There are only {count:,} {kind} and {k:,} instruments (the {kind} count as {shown})"
        )
    if effective < FEWEST_PIECES:
        return f"{size:,} {kind} count as {shown}"
    # Newey and Windmeijer's errors allow for a part of the weight's noise, and the usual for none.
    if (count if fit.estimator.allows_for_many(fit.covariance) else effective) < _for_weight(found):
        return f"{size:,} {kind} count as {shown}, too few for a weight matrix of {k:,} instruments"
    return None


def _few_clusters(found: Findings) -> str | None:
    calls = Calls(found)
    if note := caveats.few_groups(found.fit):
        return note + run("Check with", calls.bootstrap_test())
    if not (scarcity := _scarcity(found)):
        return None
    note = f"{scarcity}, so the errors may be too small, and the t-test may reject too often."
    if found.fit.is_jackknife:
        return note + run("Check with", calls.bootstrap_test())
    if found.n_pieces <= found.fit.reduction.n_instruments and not calls.ar_test():
        return f"{note} The robust tests cannot be computed." + _jive_or_fewer(found, "this")
    checks = calls.bootstrap_test(), calls.leave_out_errors()
    return note + (run("Check with", *checks) or run("Check with", calls.ar_test()))


# The others


def _serial(found: Findings) -> str | None:
    covariance, calls = found.fit.covariance, Calls(found)
    if not isinstance(covariance, KernelSandwich):
        return None
    lags = len(covariance.kernel) - 1
    periods = covariance.dependence.n_clusters or found.fit.problem.nobs
    needed, faults, longer = max(FEWEST_PIECES, _for_weight(found)) * (lags + 1), [], ""
    if isinstance(found.autocorrelation, tuple) and found.autocorrelation[1] > _OFF:
        r, longer = found.autocorrelation[0], calls.with_lags(max(2 * lags, 1))
        faults.append(f"the lags are too few for scores with an autocorrelation of {r:.2f}")
    if periods < needed:
        faults.append(f"the series is too short, at {periods:,} periods where it needs {needed:,}")
    if not faults:
        return None
    note = f"With maxlags={lags}, {', and '.join(faults)}. So the errors tend to be too small."
    return note + run("Check with", longer, calls.ar_test())


def rejection(figure: str) -> str:
    """The sentence on an overidentification test that rejects."""
    return (
        f"The overidentification test rejects ({figure}): some instruments are invalid, or they "
        "identify different effects. LIML and the AR and CLR sets suffer most from that."
    )


def _overidentification(found: Findings) -> str | None:
    test = found.overidentification
    if not isinstance(test, HypothesisTest) or not test.pvalue < 0.05 or _uneven_variance(found):
        return None
    # With weak instruments the test itself is not to be trusted, short of a clear case.
    if test.pvalue >= 0.001 and _weakness(found) and not _empty_set(found):
        return None
    figure = "p < 0.001" if test.pvalue < 0.001 else f"p = {test.pvalue:.3f}"
    inflated = caveats.inflated_overidentification(found.fit)
    return f"{rejection(figure)} {inflated}" if inflated else rejection(figure)


def _empty_set(found: Findings) -> str | None:
    if [] not in found.sets:
        return None
    jive = Calls(found).jive() if found.fit.is_jackknife else ""
    note = f"The confidence set is empty: {caveats.WHY_EMPTY}"
    return note + run("JIVE's set allows for effects that differ", jive)


def _origin(found: Findings) -> str | None:
    if not isinstance(found.centred, tuple):
        return None
    estimate, (beta, errors) = found.fit.estimate, found.centred
    own = np.sqrt(estimate.slope_covariance.diagonal())
    moved = (np.abs(estimate.beta - beta) > errors / 2) | (own > _OFF * errors)
    if not moved.any():
        return None
    j = int(np.argmax(moved))
    return (
        f"{found.fit.estimator.name} depends on where the variables have their zero. For "
        f"'{found.fit.problem.endogenous[j]}' it gives {estimate.beta[j]:.4g} (error "
        f"{own[j]:.3g}), and {beta[j]:.4g} (error {errors[j]:.3g}) once they are centred."
    ) + (run("JIVE does not depend on it", Calls(found).jive()) or " Centre them.")


def _identifier(found: Findings) -> str | None:
    if not found.fit.problem.dataset.whole_instruments:
        return None
    for place, count, ratio in identifiers(found.fit)[:1]:
        name = found.fit.problem.blocks.Z2_names[place]
        times = f"{ratio:.0f} times" if ratio < 1000 else "over 1,000 times"
        return (
            f"The instrument '{name}' is used as a number, but dummies for its {count:,} values "
            f"would explain {times} as much. If it is an identifier, write C({name})."
        )
    return None


def _lost_rows(found: Findings) -> str | None:
    problem = found.fit.problem
    lost = len(problem.dataset.dropped.rows.get("leverage one", ()))
    if not lost > 0.1 * (total := lost + problem.nobs):
        return None
    return (
        f"{lost:,} of {total:,} rows were dropped for leverage one, as a judge's only case is. The "
        f"estimate describes the other {problem.nobs:,}."
    )


#: The notes of a summary, in their order: the data, the model, and then the errors.
RULES: dict[str, Callable[[Findings], str | None]] = {
    "identifier": _identifier,
    "lost-rows": _lost_rows,
    "overidentification": _overidentification,
    "empty-set": _empty_set,
    "weak": _weak,
    "many-instruments": _many_instruments,
    "heteroskedastic": _heteroskedastic,
    "few-clusters": _few_clusters,
    "serial": _serial,
    "origin": _origin,
}

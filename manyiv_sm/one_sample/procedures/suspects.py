"""The C test of some instruments, given the others (Eichenbaum, Hansen and Singleton 1988)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from manyiv_sm._errors import IVError, check_choice, listing
from manyiv_sm._typing import Array
from manyiv_sm.estimators import kclass
from manyiv_sm.inference import robust, specification
from manyiv_sm.inference.outcomes import HypothesisTest, chi2_test
from manyiv_sm.inputs.dataset import Dataset
from manyiv_sm.linalg.projection import Projection, project
from manyiv_sm.linalg.reduction import form, pencil
from manyiv_sm.linalg.rows import Chunk
from manyiv_sm.one_sample.fit import Fit
from manyiv_sm.one_sample.procedures.coefficients import require_homoskedastic
from manyiv_sm.one_sample.procedures.specification import row_share


def c_method(fit: Fit, method: str | None) -> str:
    """The statistic whose difference is taken."""
    if method is None:
        return "sargan" if fit.covariance.homoskedastic else "hansen"
    check_choice("With suspect, method", method, ("sargan", "hansen"))
    return method


def c_test(fit: Fit, suspect: str | Sequence[str], method: str) -> HypothesisTest:
    """J of all instruments less J of the others, both with the variance at the full TSLS."""
    names = [suspect] if isinstance(suspect, str) or not np.iterable(suspect) else list(suspect)
    problem, reduction = fit.problem, fit.reduction
    others = _without(fit, names)
    beta = kclass.coefficients(reduction, kclass.TSLS_SHIFT)
    if method == "sargan":
        require_homoskedastic(fit.covariance, "overid_test('sargan')", "'hansen'")
        both = [form(r.G, specification.tsls_vector(r)) for r in (reduction, others.reduction)]
        scale = problem.free_rows / kclass.residual_squares(reduction, beta)
    else:
        dependence, scale = fit.dependence("The C test"), row_share(fit)
        both = [
            robust.hansen(each, dependence, each.reduction.vector(beta))
            for each in (problem.projection, others)
        ]
    df = reduction.n_instruments - others.reduction.n_instruments
    null = f"{listing(names)} {'is' if len(names) == 1 else 'are'} valid, if the others are"
    name = f"C test (difference in {method.capitalize()}'s statistic)"
    return chi2_test(max(scale * (both[0] - both[1]), 0), df, name, null)


def _marked(dataset: Dataset, names: list[str]) -> Array:
    """The excluded instruments that are named, by column or by term."""
    columns = dataset.blocks.Z2_names
    terms = dataset.instrument_terms or columns
    known = dict.fromkeys([*terms, *columns])
    if not names:
        raise IVError(f"suspect names no instrument. Choose among {listing(known)}.")
    if unknown := [name for name in names if not isinstance(name, str) or name not in known]:
        raise IVError(
            f"suspect has {listing(unknown)}, but the excluded instruments are {listing(known, 9)}."
        )
    return np.isin(columns, names) | np.isin(terms, names)


def _without(fit: Fit, names: list[str]) -> Projection:
    """The projection of the model without the named instruments."""
    blocks, marked = fit.problem.blocks, _marked(fit.problem.dataset, names)
    columns = np.delete(np.arange(blocks.width), blocks.split + np.flatnonzero(marked))
    rounded = np.isin(columns[blocks.n_absorbed :] - blocks.n_absorbed, blocks.rounded)
    fewer = replace(
        blocks,
        rows=blocks.rows.apply(partial(_selected, columns)),
        Z2_names=[name for name, gone in zip(blocks.Z2_names, marked, strict=True) if not gone],
        rounded=tuple(np.flatnonzero(rounded).tolist()),
    )
    g = fit.reduction.n_endogenous
    too_few = IVError(
        f"Without {listing(names)} the model is not identified: too few instruments are left for "
        f"{listing(fit.problem.endogenous)}. The C test needs the others to suffice."
    )
    if len(fewer.Z2_names) < g:
        raise too_few
    left = (others := project(fewer)).reduction
    if left.n_instruments < g or pencil(left.G[1:, 1:], (left.G + left.H)[1:, 1:])[0][0] < 1e-15:
        raise too_few
    if left.n_instruments == fit.reduction.n_instruments:
        raise IVError(f"The other instruments span {listing(names)}, so there is nothing to test.")
    return others


def _selected(columns: Array, chunk: Chunk) -> Chunk:
    return replace(chunk, Z=chunk.Z.select(columns))

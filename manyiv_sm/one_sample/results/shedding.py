"""A fit without its rows, and with all that it must know of them."""

from __future__ import annotations

from contextlib import suppress

from manyiv_sm._errors import IVError
from manyiv_sm.inputs.partitions import Partitioned
from manyiv_sm.linalg.rows import Removed
from manyiv_sm.one_sample.diagnostics import diagnose
from manyiv_sm.one_sample.findings import Findings
from manyiv_sm.one_sample.fit import Fit, ssr
from manyiv_sm.one_sample.procedures.specification import rank_test
from manyiv_sm.one_sample.procedures.strength import strength


def shed(fit: Fit) -> Fit:
    """Take from the rows whatever the summary and the measures of fit need, and let them go."""
    if not isinstance(fit.problem.blocks.rows, Removed):
        diagnose(fit, 0.05)
        ssr(fit)
        _ = fit.problem.total_squares
        # A summary may do without these, but `first_stage` and `rank_test` do not.
        if Findings(fit, 0.05).affordable:
            strength(fit)
            if fit.reduction.n_endogenous > 1 and not fit.is_jackknife:
                with suppress(IVError):
                    rank_test(fit)
        if fit.covariance.homoskedastic:
            _ = fit.problem.liml_moments
    return fit.without_rows()


def portable(fit: Fit) -> Fit:
    """The fit as it can be saved. Partitions stay where they are."""
    return shed(fit) if isinstance(fit.problem.blocks.rows, Partitioned) else fit

"""Results with a vector of coefficients, and statsmodels' Wald tests of them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base import model as sm_model
from statsmodels.stats.contrast import WaldTestResults

from manyiv_sm._caching import cached_property
from manyiv_sm._errors import IVError, check_level
from manyiv_sm._typing import Array
from manyiv_sm.base.model import Labels, Model
from manyiv_sm.base.results import Absent, F, Results
from manyiv_sm.formula.syntax import parse_constraints
from manyiv_sm.linalg.meat import indefinite, is_indefinite


class CoefficientResults(Results[F], sm_model.LikelihoodModelResults):
    """A vector of coefficients with its covariance."""

    df_resid: int
    llf = Absent()
    t_test_pairwise = Absent()

    def __init__(
        self, model: Model[Any], fit: F, params: Array, covariance: Array, use_t: bool
    ) -> None:
        super().__init__(model, fit, params)
        self.cov_params_default = covariance
        self.use_t = use_t

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"use_t": self.use_t}

    @cached_property
    def normalized_cov_params(self) -> Array:
        return self.cov_params_default / self.scale

    @cached_property
    def bse(self) -> Array:
        """The standard errors. NaN stands for a variance that is negative or unknown."""
        variances = self.cov_params_default.diagonal()
        return np.sqrt(np.where(variances < 0, np.nan, variances))

    @property
    def scale(self) -> float:
        return 1.0

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Wald intervals of level 1 − `alpha`."""
        return super().conf_int(check_level(alpha))

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the parameters, or of combinations of them, as in statsmodels."""
        if cov_p is None:
            cov_p = self.cov_params_default if scale is None else scale * self.normalized_cov_params
        if r_matrix is None or not (unknown := np.isnan(np.diagonal(cov_p))).any():
            return super().cov_params(r_matrix, column, None, cov_p, other)
        # An error that is NaN spoils only the combinations that involve its coefficient.
        left, right = (
            np.asarray(each)[..., unknown].any(axis=-1)
            for each in (r_matrix, r_matrix if other is None else other)
        )
        known = super().cov_params(r_matrix, column, None, np.nan_to_num(cov_p), other)
        return np.where(np.logical_or.outer(left, right), np.nan, known)

    def _check_restrictions(self, count: int) -> None:
        """Refuse more restrictions than the covariance can carry."""

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """The Wald test of linear restrictions, as in statsmodels, whatever the units.

        Raises
        ------
        IVError
            If a restriction involves a coefficient whose error is NaN, or the restrictions'
            covariance is not positive definite.

        References
        ----------
        Wald (1943), Transactions of the American Mathematical Society 54.

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
        >>> results = miv.liml(design.formula, design.sample(seed=0)).fit()
        >>> print(f"{results.wald_test('x = 1').pvalue:.2f}")
        0.38
        """
        R, q = parse_constraints(r_matrix, self.model.data.cov_names)
        if cov_p is None and invcov is None:
            self._check_restrictions(len(R))
        if invcov is None:
            # statsmodels' pseudo-inverse would take a restriction in small units for none at all.
            covariance = self.cov_params(R, cov_p=None if cov_p is None else np.asarray(cov_p))
            if np.isnan(covariance).any():
                raise IVError("These restrictions involve a coefficient whose error is NaN.")
            sizes = np.sqrt(np.abs(covariance.diagonal()))
            sizes[sizes == 0] = 1
            if is_indefinite(covariance):
                raise IVError(indefinite("these restrictions"))
            R, q = R / sizes[:, None], q / sizes
        options = {"use_f": use_f, "df_constraints": df_constraints, "scalar": scalar}
        return super().wald_test((R, q), cov_p=cov_p, invcov=invcov, **options)

    @property
    def _terms(self) -> list[str]:
        """The formula term of each parameter."""
        return list(self.model.exog_names)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A Wald test of each term of the formula, with statsmodels' arguments."""
        terms, identity = pd.Index(self._terms), np.eye(len(self.params))
        constraints = [(term, identity[terms == term]) for term in terms.unique()]
        constraints = [pair for pair in constraints if len(pair[1]) > 1 or not skip_single]
        constraints += [
            (p, identity[terms.str.contains(p, regex=False)]) for p in combine_terms or ()
        ]
        rows = {}
        for name, constraint in constraints + list(extra_constraints or ()):
            test = self.wald_test(constraint, scalar=scalar)
            df = [test.df_num, test.df_denom] if self.use_t else [test.df_denom]
            rows[name] = [test.statistic, float(test.pvalue), int(df[0]), *df[1:]]
        columns = ["statistic", "pvalue", "df_constraint", "df_denom"][: 3 + self.use_t]
        table = pd.DataFrame(list(rows.values()), list(rows), columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    @property
    def _inference_df(self) -> float:
        return vars(self).get("df_resid_inference", self.df_resid)

    def _critical_value(self, alpha: float) -> float:
        tail = 1 - check_level(alpha) / 2
        return special.stdtrit(self._inference_df, tail) if self.use_t else special.ndtri(tail)

    def _coefficient_table(self, labels: Labels, alpha: float) -> pd.DataFrame:
        letter = "t" if self.use_t else "z"
        columns = [
            "coef",
            "std err",
            letter,
            f"P>|{letter}|",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
        ]
        values = np.column_stack(
            [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        )
        return pd.DataFrame(values, labels.xnames, columns)

"""What all models and results share, and every use of statsmodels' internals.

tests/test_internals.py pins each of those.
"""

from __future__ import annotations

import copy
import inspect
import pickle
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
import statsmodels.formula
from scipy import special
from statsmodels.base import model as sm_model
from statsmodels.base import wrapper as sm_wrapper
from statsmodels.iolib.openfile import get_file_obj
from statsmodels.iolib.smpickle import load_pickle
from statsmodels.stats.contrast import WaldTestResults

from manyiv_sm._errors import IVError, check_choice, check_level
from manyiv_sm._typing import Array
from manyiv_sm.formula.syntax import parse_constraints
from manyiv_sm.models.saving import from_state, record, to_state
from manyiv_sm.report.summary import Report, Summary, Summary2

R = TypeVar("R", bound="Results")


def formula_engine(engine: str | None) -> str:
    """The engine asked for, or else statsmodels' global one (0.14 has only patsy)."""
    if engine is None:
        return getattr(getattr(statsmodels.formula, "options", None), "formula_engine", "patsy")
    check_choice("engine", engine, ("patsy", "formulaic"))
    return engine


class Labels:
    """Stands for statsmodels' ``model.data``, which cannot hold sparse or partitioned rows."""

    def __init__(
        self, ynames: Any, xnames: list[str], labelled: bool, const_idx: int | None = None
    ) -> None:
        self.ynames, self.labelled, self.const_idx = ynames, labelled, const_idx
        self.xnames = self.param_names = self.cov_names = xnames
        self.row_labels: pd.Index | None = None

    def wrap_output(self, obj: Any, how: str = "columns", names: Any = None) -> Any:
        """Label an array by parameters or by rows, if the input was labelled."""
        if not self.labelled or obj is None or np.ndim(obj) == 0:
            return obj
        index = self.row_labels if how == "rows" else self.xnames
        if np.ndim(obj) == 1:
            return pd.Series(obj, index, copy=True)
        if how == "cov" and np.shape(obj) != (len(self.xnames),) * 2:
            return obj
        columns = {"cov": self.xnames, "rows": self.ynames, "equations": self.ynames}.get(how)
        return pd.DataFrame(obj, index, columns, copy=True)


class Savable:
    """Pickles as the versioned state of the attributes named in `_saved`."""

    _saved: ClassVar[tuple[str, ...]] = ()

    def _state(self) -> dict[str, Any]:
        return {name.lstrip("_"): getattr(self, name) for name in self._saved}

    def __reduce__(self) -> tuple[Any, ...]:
        return from_state, (to_state(self),)


class Model(Savable, sm_model.Model):
    """A statsmodels model that is built from its saved attributes, by `_assemble`."""

    data: Labels

    def _assemble(self, *state: Any, **named: Any) -> None:
        raise NotImplementedError

    @classmethod
    def _from_state(cls, *state: Any, **named: Any) -> Any:
        model = cls.__new__(cls)
        model._assemble(*state, **named)
        return model

    def _without_rows(self) -> Any:
        """A copy that holds nothing of the size of the data."""
        raise NotImplementedError

    @classmethod
    def from_formula(cls, *arguments: Any, **options: Any) -> Any:
        """Refuse: the model takes arrays or frames."""
        raise IVError(f"{cls.__name__} takes arrays or frames, not a formula.")

    def _get_init_kwds(self) -> dict[str, Any]:
        return {}


class Absent:
    """Hides an inherited attribute that would be wrong here."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            return self
        raise AttributeError(f"'{self.name}' is not defined for {owner.__name__}.")


class Results(Savable, sm_model.Results):
    """Results that print a report, and that save, load and shed their rows."""

    model: Any

    @classmethod
    def _from_state(cls: type[R], **state: Any) -> R:
        return cls(**state)

    def _report(self, alpha: float, full: bool) -> Report:
        raise NotImplementedError

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        full: bool = False,
    ) -> Summary:
        """The estimates, the diagnostics, and notes on what to trust.

        Parameters
        ----------
        yname, xname, title : optional
            Names to print for the outcome, the parameters and the table.
        alpha : float
            The level of the intervals and sets.
        full : bool
            Show every coefficient, with none folded away.
        """
        renamed = self
        if yname is not None or xname is not None:
            labels = self.model.data
            if xname is not None and len(xname) != len(labels.xnames):
                raise IVError(f"xname has {len(xname)} names for {len(labels.xnames)} parameters.")
            renamed, model = _shallow_copy(self), _shallow_copy(self.model)
            model.data = Labels(
                yname or labels.ynames, list(xname or labels.xnames), labels.labelled
            )
            renamed.model = model
        report = renamed._report(check_level(alpha), full)
        if title is not None:
            report.title = title
        return Summary(report)

    def summary2(self, *arguments: Any, **options: Any) -> Summary2:
        """`summary`, with its tables as data frames."""
        return Summary2(self.summary(*arguments, **options).report)

    def _keep_what_needs_rows(self) -> None:
        """Compute and remember whatever the summary takes from the rows."""

    def remove_data(self) -> None:
        """Drop the rows. The estimates, the summary and `predict` on new rows still work.

        Other results of the same model keep theirs.
        """
        self._keep_what_needs_rows()
        fresh = self._from_state(**self._state() | {"model": self.model._without_rows()})
        object.__setattr__(self, "__dict__", vars(fresh))

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a path or an open binary file. Every later release can load it.

        With `remove_data` the file leaves out the rows; these results keep them.
        """
        saved = _shallow_copy(self)
        if remove_data:
            saved.remove_data()
        content = pickle.dumps(wrapped(saved), protocol=4)
        with get_file_obj(fname, "wb") as file:
            file.write(content)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Read saved results. Loading a pickle can run code: load only files that you trust."""
        return load_pickle(fname)


def _shallow_copy(value: Any) -> Any:
    duplicate = object.__new__(type(value))
    duplicate.__dict__ = copy.copy(vars(value))
    return duplicate


class CoefficientResults(Results, sm_model.LikelihoodModelResults):
    """A vector of coefficients with its covariance."""

    llf = Absent()
    t_test_pairwise = Absent()

    def __init__(self, model: Any, params: Array, covariance: Array, use_t: bool) -> None:
        sm_model.Results.__init__(self, model, params)
        self.cov_params_default = covariance
        self.use_t = use_t

    @cached_property
    def normalized_cov_params(self) -> Array:
        return self.cov_params_default / self.scale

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
        return super().cov_params(r_matrix, column, None, cov_p, other)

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
        """The Wald test of linear restrictions, as in statsmodels, whatever the units."""
        R, q = parse_constraints(r_matrix, self.model.data.cov_names)
        if cov_p is None and invcov is None:
            self._check_restrictions(len(R))
        if invcov is None:
            # statsmodels' pseudo-inverse would take a restriction in small units for none at all.
            covariance = self.cov_params_default if cov_p is None else np.asarray(cov_p)
            sizes = np.sqrt(np.abs(np.einsum("ij,ij->i", R @ covariance, R)))
            sizes[sizes == 0] = 1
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
    def _inference_df(self) -> Any:
        return getattr(self, "df_resid_inference", self.df_resid)

    def _critical_value(self, alpha: float) -> float:
        tail = 1 - check_level(alpha) / 2
        return special.stdtrit(self._inference_df, tail) if self.use_t else special.ndtri(tail)

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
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
        return pd.DataFrame(values, self.model.exog_names, columns)


@record("wrapper")
class ResultsWrapper(sm_model.LikelihoodResultsWrapper):
    """Labels the arrays of the results that it wraps, as statsmodels' wrappers do."""

    _wrap_attrs: ClassVar[dict[str, str]] = sm_model.LikelihoodResultsWrapper._wrap_attrs | {
        "params": "equations",
        "bse": "equations",
        "wresid": "rows",
        "resid_pearson": "rows",
    }

    def _state(self) -> dict[str, Any]:
        return {"results": self._results}

    @classmethod
    def _from_state(cls, results: Results) -> ResultsWrapper:
        return wrapped(results)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return from_state, (to_state(self),)

    def __dir__(self) -> list[str]:
        results = self._results
        return [
            n for n in dir(results) if not isinstance(inspect.getattr_static(results, n), Absent)
        ]

    def __repr__(self) -> str:
        return f"<{type(self._results.model).__name__} results; see .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def save(self, fname: Any, remove_data: bool = False) -> None:
        self._results.save(fname, remove_data)

    save.__doc__ = Results.save.__doc__


class CoefficientWrapper(ResultsWrapper):
    """Also labels `cov_params` and `conf_int`."""


sm_wrapper.populate_wrapper(CoefficientWrapper, CoefficientResults)


def wrapped(results: Results) -> Any:
    """The results as `fit` returns them."""
    return (CoefficientWrapper if isinstance(results, CoefficientResults) else ResultsWrapper)(
        results
    )

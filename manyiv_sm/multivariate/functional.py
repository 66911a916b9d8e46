"""The linear functional relationship: errors in all variables, with repeated measurements."""

from __future__ import annotations

from collections import ChainMap
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError
from manyiv_sm.base.model import formula_engine, holding
from manyiv_sm.formula.build import Terms, read_terms
from manyiv_sm.formula.names import caller_scope
from manyiv_sm.formula.quoting import quoting_explained
from manyiv_sm.formula.sample import Sample
from manyiv_sm.formula.syntax import parse_outcome, parse_terms, split_sides
from manyiv_sm.inputs.arrays import read_arrays, read_table
from manyiv_sm.inputs.columns import Categories, read_categories, shared_index
from manyiv_sm.inputs.dataset import Dropped
from manyiv_sm.inputs.labels import warn_of_suspect_labels
from manyiv_sm.inputs.source import RowSource
from manyiv_sm.linalg.sparse_tools import diagonal, indicators
from manyiv_sm.one_sample.classes import LIML
from manyiv_sm.one_sample.covariances.homoskedastic import Homoskedastic, Many
from manyiv_sm.one_sample.methods.kclass import Liml
from manyiv_sm.saving.records import record


@record("grouped-liml")
class GroupedLiml(Liml):
    """LIML with groups as instruments. They are many, so no sandwich holds."""

    covariances = (Many, Homoskedastic)
    shares_inputs = False

    @property
    def title(self) -> str:
        return "Functional Relationship Results"


@record("FunctionalRelationship", "problem")
class FunctionalRelationship(LIML):
    """An exact linear relation between quantities that are each measured with error.

    The rows of a group are noisy measurements of the same true values. The estimator is LIML
    with the groups as instruments (Anderson and Kunitomo 2007, 5.1), so it has LIML's results,
    and its errors and tests allow for many groups. The groups may differ in size.

    Parameters
    ----------
    endog, exog : array_like
        The measurements. Add a constant to `exog` for an intercept. Any column that is
        constant within groups is taken as free of error.
    groups : array_like
        The group of each row.
    missing : {"none", "drop", "raise"}
        A missing value is an error, unless "drop" drops and reports its row.

    Raises
    ------
    IVError
        If no group has a repeated measurement.

    References
    ----------
    Anderson (1984), Annals of Statistics 12. Anderson and Kunitomo (2007), On likelihood ratio
    tests of structural coefficients, CIRJE-F-499.

    Examples
    --------
    >>> import numpy as np
    >>> import manyiv_sm as miv
    >>> rng = np.random.default_rng(0)
    >>> groups = np.repeat(np.arange(40), 5)
    >>> truth = rng.normal(size=40)[groups]
    >>> x, y = truth + rng.normal(size=200), 2 * truth + rng.normal(size=200)
    >>> data = {"x": x, "y": y, "unit": groups}
    >>> results = miv.FunctionalRelationship.from_formula("y ~ x", data, groups="unit").fit()
    >>> print(f"{results.params['x']:.2f} ({results.bse['x']:.2f})")
    2.12 (0.24)
    """

    _estimator = GroupedLiml

    def __init__(self, endog: Any, exog: Any, groups: Any, *, missing: str = "none") -> None:
        shared_index({"endog": endog, "exog": exog, "groups": groups})
        source = RowSource(read_table(endog, "endog").matrix.n_rows)
        found = _repeated(source.aligned(groups, "groups"))
        warn_of_suspect_labels("groups", found.levels)
        if missing != "drop" and (found.codes < 0).any():
            raise IVError("There are missing values in 'groups'. Pass missing='drop'.")
        gaps = diagonal(np.where(found.codes < 0, np.nan, 1))
        dummies = gaps @ indicators(np.maximum(found.codes, 0), len(found.levels))
        problem = self._prepared(read_arrays(endog, exog, dummies, None, missing))
        # That the dummies add up to the constant is no news to the user.
        dropped = problem.dataset.dropped
        columns = {k: v for k, v in dropped.columns.items() if k in problem.blocks.Z1_names}
        rows = {k.replace("instrument column 1", "groups"): v for k, v in dropped.rows.items()}
        self._hold(problem.with_dropped(Dropped(columns, rows)))

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        groups: Any,
        missing: str = "drop",
        engine: str | None = None,
        eval_env: Any = 0,
    ) -> FunctionalRelationship:
        """Build the model from ``"y ~ x1 + x2"``, in which every term is measured with error.

        `groups` is a column's name or the group of each row. There is an intercept unless
        ``0 +`` removes it. The rest is as in `LIML.from_formula`, with patsy as the engine.
        """
        if formula_engine(engine) != "patsy":
            raise IVError("This model is coded by patsy's rules only. Pass engine='patsy'.")
        sample = Sample(data, subset)
        if sample.partitioned:
            raise IVError("This model needs all the rows in memory. Call data.compute() first.")
        labels = sample.source.aligned(groups, "groups")
        _repeated(labels)
        name = groups if isinstance(groups, str) and groups.isidentifier() else "groups_"
        scope = ChainMap({name: labels.array}, dict(caller_scope(eval_env)))
        with quoting_explained(formula, sample.data.columns):
            left, right = split_sides(formula)
            terms = parse_terms(right, intercept=True)
            measured, intercept = [term for term in terms if term], [t for t in terms if not t]
            roles = Terms(parse_outcome(left), measured, [(f"C({name})",)], intercept)
            dataset = read_terms(formula, roles, sample, missing, scope)
        return holding(cls, cls._prepared(dataset))


def _repeated(labels: pd.Series) -> Categories:
    found = read_categories(labels)
    if np.bincount(found.codes[found.codes >= 0], minlength=1).max() < 2:
        raise IVError(
            "No group has a repeated measurement, so the errors cannot be told from the true "
            "values. groups must label the rows that measure the same thing."
        )
    return found

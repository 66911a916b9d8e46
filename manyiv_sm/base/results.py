"""The base of all results. tests/test_internals.py pins what it assumes of statsmodels."""

from __future__ import annotations

from typing import Any, Generic, Protocol, TypeVar

from statsmodels.base import model as sm_model

from manyiv_sm._errors import IVError, check_level
from manyiv_sm._typing import Array
from manyiv_sm.base.model import Labels, Model, holding
from manyiv_sm.report.summary import Report, Summary, Summary2
from manyiv_sm.saving import files
from manyiv_sm.saving.records import restored
from manyiv_sm.saving.state import Savable


class AnyFit(Protocol):
    """The value that results hold, in any family."""

    @property
    def problem(self) -> object: ...


F = TypeVar("F", bound=AnyFit)


class Absent:
    """Hides an inherited attribute that would be wrong here."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            return self
        raise AttributeError(f"'{self.name}' is not defined for {owner.__name__}.")


class Results(Savable, sm_model.Results, Generic[F]):
    """Results that hold one fit, print a report, and save, load and shed their rows."""

    model: Model[Any]

    def __init__(self, model: Model[Any], fit: F, params: Array) -> None:
        sm_model.Results.__init__(self, model, params)
        self._fit = fit

    def _report(self, labels: Labels, alpha: float, full: bool) -> Report:
        raise NotImplementedError

    def _without_rows(self) -> F:
        """The fit with all that its summary needs, and nothing of the size of the data."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {"model": type(self.model), "fit": self._fit}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Each family's constructor takes the model and the fit, then the rest of its state.
        rest = {name: value for name, value in state.items() if name not in ("model", "fit")}
        type(self).__init__(
            self, holding(state["model"], state["fit"].problem), state["fit"], **rest
        )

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

        Examples
        --------
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
        >>> results = miv.liml(design.formula, design.sample(seed=0)).fit()
        >>> "LIML" in results.summary().as_text()
        True
        """
        labels = self.model.data
        if xname is not None and len(xname) != len(labels.xnames):
            raise IVError(f"xname has {len(xname)} names for {len(labels.xnames)} parameters.")
        shown = Labels(yname or labels.ynames, list(xname or labels.xnames), labels.labelled)
        report = self._report(shown, check_level(alpha), full)
        names = dict(zip(labels.xnames, shown.xnames, strict=True))
        if isinstance(labels.ynames, str):
            names[labels.ynames] = str(shown.ynames)
        report.rename({old: str(new) for old, new in names.items() if new != old})
        if title is not None:
            report.title = title
        return Summary(report)

    def summary2(self, *arguments: Any, **options: Any) -> Summary2:
        """`summary`, with its tables as data frames."""
        return Summary2(self.summary(*arguments, **options).report)

    def _shed(self) -> Results[F]:
        return restored(type(self), **self.__getstate__() | {"fit": self._without_rows()})

    def remove_data(self) -> None:
        """Drop the rows. The estimates, the summary and `predict` on new rows still work.

        Other results of the same model keep theirs.
        """
        object.__setattr__(self, "__dict__", vars(self._shed()))

    def save(self, fname: files.Target, remove_data: bool = False) -> None:
        """Write the results to a path or an open binary file. Every later release can load it.

        With `remove_data` the file leaves out the rows; these results keep them. If the writing
        fails, a file that was there stays as it was.
        """
        files.save(self._shed() if remove_data else self, fname)

    @classmethod
    def load(cls, fname: files.Target) -> Any:
        """Read saved results. Loading a pickle can run code: load only files that you trust.

        Raises
        ------
        IVError
            If the file is truncated, or was not saved by manyiv-sm.

        Examples
        --------
        >>> import io
        >>> import manyiv_sm as miv
        >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
        >>> results = miv.liml(design.formula, design.sample(seed=0)).fit()
        >>> file = io.BytesIO()
        >>> results.save(file)
        >>> miv.load(io.BytesIO(file.getvalue())).params.equals(results.params)
        True
        """
        return files.load(fname)

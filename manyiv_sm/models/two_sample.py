"""Two-sample models: the outcome in one sample, and the regressors in another."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from manyiv_sm._errors import IVError, check_choice, check_count, check_number, warn
from manyiv_sm._typing import Array
from manyiv_sm.estimators import profile, two_sample
from manyiv_sm.formula.build import read_two_samples
from manyiv_sm.formula.expression import caller_scope
from manyiv_sm.formula.sample import Sample
from manyiv_sm.inputs.summaries import Summaries, read_summaries
from manyiv_sm.linalg.pairing import pair
from manyiv_sm.linalg.projection import project
from manyiv_sm.linalg.rows import Chunk, InMemory
from manyiv_sm.models.base import Labels, Model, formula_engine, wrapped
from manyiv_sm.models.preparation import check_collinearity, without_rows
from manyiv_sm.models.saving import record
from manyiv_sm.models.two_sample_data import Samples, pair_samples, read_two_arrays
from manyiv_sm.models.two_sample_results import TwoSampleEstimate, TwoSampleResults
from manyiv_sm.report.progress import progress

M = TypeVar("M", bound="TwoSampleModel")


class TwoSampleModel(Model):
    """The constructors of both two-sample models."""

    _saved = ("_source",)

    def __init__(
        self,
        endog: Any,
        exog: Any,
        outcome_instrument: Any,
        exposure_instrument: Any,
        *,
        outcome_controls: Any = None,
        exposure_controls: Any = None,
        missing: str = "none",
    ) -> None:
        inputs = {
            "endog": endog,
            "exog": exog,
            "outcome_instrument": outcome_instrument,
            "exposure_instrument": exposure_instrument,
            "outcome_controls": outcome_controls,
            "exposure_controls": exposure_controls,
        }
        self._assemble(pair_samples(*read_two_arrays(inputs, missing)))

    @classmethod
    def from_formula(
        cls: type[M],
        formula: str,
        outcome_data: Any,
        exposure_data: Any,
        *,
        missing: str = "drop",
        engine: str | None = None,
        eval_env: Any = 0,
    ) -> M:
        """Build the model from ``"y ~ [x ~ z1 + z2] + w"`` and two independent samples.

        Parameters
        ----------
        formula : str
            As in `LIML.from_formula`. Categories and transforms are coded alike in both samples.
        outcome_data, exposure_data : DataFrame
            Both have the instruments and the controls. The first has the outcome, and the
            second the endogenous regressors. Either may be a Dask frame.
        missing, engine, eval_env
            As in `LIML.from_formula`, but the only engine is patsy.
        """
        if formula_engine(engine) != "patsy":
            raise IVError("Two samples are coded alike by patsy's rules only. Pass engine='patsy'.")
        samples = Sample(outcome_data), Sample(exposure_data)
        datasets = read_two_samples(formula, *samples, missing, caller_scope(eval_env))
        return cls._from_state(pair_samples(*datasets))

    @classmethod
    def from_summary(
        cls: type[M],
        beta_exposure: Any,
        se_exposure: Any = None,
        beta_outcome: Any = None,
        se_outcome: Any = None,
        ld: Any = None,
        *,
        exposure_corr: Any = None,
        missing: str = "raise",
    ) -> M:
        """Build the model from the variants' associations, with alleles already harmonised.

        Parameters
        ----------
        beta_exposure, se_exposure : array_like
            A row for each variant, and a column for each exposure. Alternatively, pass only a
            frame with TwoSampleMR's columns (`beta.exposure`, `se.exposure`, `beta.outcome`,
            `se.outcome`, and optionally `SNP` and `mr_keep`), spelt with dots or underscores.
        beta_outcome, se_outcome : array_like
            From a sample that does not overlap with the exposures'.
        ld : array_like, optional
            The signed correlations of the variants. A frame is aligned by label if the
            effects have labels. By default the variants are independent.
        exposure_corr : array_like, optional
            The correlations between the errors of a variant's effects on several exposures,
            as when these come from one sample. By default they are zero.
        missing : {"raise", "drop"}
            What to do with a variant that has a missing value.
        """
        inputs = [beta_exposure, se_exposure, beta_outcome, se_outcome]
        summaries = read_summaries(inputs, ld, exposure_corr, missing)
        exposure = summaries.effects.values[1:]
        check_collinearity(exposure @ exposure.T, np.zeros(len(exposure)), summaries.exposures)
        return cls._from_state(summaries)

    def _assemble(self, source: Samples | Summaries) -> None:
        self._source, names, labelled = source, list(source.exposures), True
        if isinstance(source, Samples):
            names = [source.first.blocks.Z1_names[j] for j in source.controls] + names
            labelled = source.first.labelled
            if source.first.formula is not None:
                self.formula = source.first.formula
        self.data = Labels(source.outcome, names, labelled)

    def _without_rows(self) -> Any:
        source = self._source
        if isinstance(source, Samples):
            source = replace(
                source, first=without_rows(source.first), second=without_rows(source.second)
            )
        return self._from_state(source)

    def _samples(self, option: str) -> Samples:
        if not isinstance(self._source, Samples):
            raise IVError(f"{option} needs individual data, not summary statistics.")
        return self._source

    def _check_overdispersion(self, overdispersion: bool) -> None:
        effects = self._source.effects
        if overdispersion and isinstance(self._source, Samples):
            raise IVError("overdispersion applies to summary statistics only.")
        if overdispersion and effects.count <= effects.n_exposures:
            raise IVError("overdispersion needs more variants than exposures.")

    def _results(
        self, options: dict[str, Any], beta: Array, covariance: Array, W: Array, **more: Any
    ) -> TwoSampleResults:
        params = beta
        if isinstance(self._source, Samples):
            params, covariance = two_sample.with_controls(self._source.pairing, beta, covariance, W)
        if (covariance.diagonal() <= 0).any():
            warn("The instruments are too weak for a standard error. Use conf_set('ar').")
        return wrapped(
            TwoSampleResults(self, TwoSampleEstimate(options, params, covariance, **more))
        )


@record("TwoSampleLVR")
class TwoSampleLVR(TwoSampleModel):
    """The two-sample least-variance-ratio estimator of Kunitomo and Yuasa (2023).

    It is LIML's counterpart: consistent with many weak instruments, where two-sample TSLS is
    biased towards zero. The samples must be independent, with the same coefficients.

    Parameters
    ----------
    endog : array_like
        The outcome, in the first sample.
    exog : array_like
        The endogenous regressors, in the second sample.
    outcome_instrument, exposure_instrument : array_like or sparse matrix
        The excluded instruments in each sample. Frames are matched by column name.
    outcome_controls, exposure_controls : array_like or sparse matrix, optional
        The controls in each sample. No constant is added.
    missing : {"none", "drop", "raise"}
        A missing value is an error, unless "drop" drops and reports its row.
    """

    def fit(
        self,
        method: str = "profile",
        constant: float = 0,
        cov_type: str | None = None,
        *,
        overdispersion: bool = False,
        use_t: bool | None = None,
        reps: int | None = None,
        seed: int | None = None,
    ) -> TwoSampleResults:
        """Estimate the model.

        Parameters
        ----------
        method : {"profile", "published", "subsample"}
            "profile" weights each sample by its own design. "published" is the paper's
            estimator, which assumes that the designs are equal, and warns where that matters.
            "subsample" is its median over random subsamples of the larger sample.
        constant : float
            The f of the paper's finite-sample correction; 1 is like Fuller's.
        cov_type : {"many", "many-nonnormal"}, optional
            The second adds the errors' fourth moments, and needs individual data.
        overdispersion : bool
            For summary statistics: allow for direct effects of the variants, with mean zero.
        use_t : bool, optional
            By default Wald tests use t for individual data, and the normal for summaries.
        reps, seed : int, optional
            For "subsample": the number of subsamples (200) and the seed (0).
        """
        check_choice("method", method, ("profile", "published", "subsample"))
        constant = check_number("constant", constant, 0)
        cov_type = cov_type or "many"
        check_choice("cov_type", cov_type, ("many", "many-nonnormal"))
        self._check_overdispersion(overdispersion)
        if method != "subsample" and (reps is not None or seed is not None):
            raise IVError("reps and seed apply to method='subsample' only.")
        options = {"method": method, "constant": constant, "cov_type": cov_type}
        options |= {
            "overdispersion": bool(overdispersion),
            "use_t": use_t,
            "reps": reps,
            "seed": seed,
        }
        nonnormal = cov_type == "many-nonnormal"
        if nonnormal:
            self._samples("cov_type='many-nonnormal'")
        beta, covariance, W, more = self._profile(constant, nonnormal, overdispersion)
        if method == "profile":
            return self._results(options, beta, covariance, W, **more)

        samples = self._samples(f"method='{method}'")
        if method == "published":
            paper, paper_covariance = _published(samples, constant, nonnormal)
        else:
            reps = check_count("reps", 200 if reps is None else reps, 1)
            seed = check_count("seed", 0 if seed is None else seed)
            paper, paper_covariance = _subsampled(samples, constant, nonnormal, reps, seed)
        errors, paper_errors = (
            np.sqrt(np.abs(c.diagonal())) for c in (covariance, paper_covariance)
        )
        gap = float(np.max(np.abs(paper - beta) / paper_errors))
        caveat = ""
        if gap > 0.25 or (errors > 1.1 * paper_errors).any():
            caveat = (
                f"The two samples' designs differ, and method='{method}' assumes that they do "
                f"not: its estimate is {gap:.2g} standard errors from the profile one, and its "
                "intervals cover too seldom. Use method='profile'."
            )
            warn(caveat)
        return self._results(options, paper, paper_covariance, W, caveat=caveat)

    def _profile(
        self, constant: float, nonnormal: bool, overdispersion: bool
    ) -> tuple[Array, Array, Array, dict[str, float]]:
        source, more = self._source, {}
        effects = source.effects
        if overdispersion:
            beta, dispersion = profile.overdispersed(effects)
            effects = effects.overdispersed(dispersion.tau2)
            extra = dispersion.extra
            more = {"tau2": dispersion.tau2, "tau2_se": dispersion.error}
        else:
            beta = profile.coefficients(profile.minimizer(effects))
            extra = np.zeros((len(beta),) * 2)
        if constant:
            beta = profile.with_constant(effects, beta, constant)
        if isinstance(source, Samples):
            extra = profile.estimated_variance_term(effects, beta, *source.q)
            if nonnormal:
                extra += _fourth_moments(source, effects, beta)
        at = profile.Expansion(effects, profile.vector(beta))
        return beta, profile.covariance(at, extra), at.influence, more


def _fourth_moments(samples: Samples, effects: Any, beta: Array) -> Array:
    projections = samples.projections()
    _, to_effects = pair(*projections)
    return two_sample.fourth_moment_term(
        effects, samples.pairing.ratios, beta, projections, to_effects
    )


def _published(samples: Samples, constant: float, nonnormal: bool) -> tuple[Array, Array]:
    effects, ratios = samples.effects, samples.pairing.ratios
    beta, information = two_sample.published(effects, ratios, constant)
    extra = (
        _fourth_moments(samples, two_sample.equal_designs(effects, ratios), beta)
        if nonnormal
        else 0.0
    )
    return beta, two_sample.published_covariance(
        effects, ratios, beta, information, samples.q, extra
    )


def _subsampled(
    samples: Samples, constant: float, nonnormal: bool, reps: int, seed: int
) -> tuple[Array, Array]:
    """Section 4.4 of the paper, which leaves open how the estimates are combined.

    They have no moments, so we take the median. The covariance is that of the draw of median
    variance, which claims no gain from the rows left out.
    """
    datasets = [samples.first, samples.second]
    chunks = [dataset.blocks._rows.whole("method='subsample'") for dataset in datasets]
    sizes = [len(chunk.Y) for chunk in chunks]
    if sizes[0] == sizes[1]:
        return _published(samples, constant, nonnormal)
    larger, generator = int(np.argmax(sizes)), np.random.default_rng(seed)
    projections, chunk = list(samples.projections()), chunks[larger]
    betas, covariances = [], []
    for _ in progress(range(reps), "Subsamples"):
        rows = np.sort(generator.choice(max(sizes), min(sizes), replace=False))
        blocks = replace(
            datasets[larger].blocks, _rows=InMemory(Chunk(chunk.Y[rows], chunk.Z.take(rows)))
        )
        projections[larger] = project(blocks, structural=False)
        if projections[larger].reduction.q < 1:
            raise IVError("A subsample has no more rows than columns. Use method='profile'.")
        datasets[larger] = replace(datasets[larger], blocks=blocks)
        drawn = replace(
            samples, first=datasets[0], second=datasets[1], pairing=pair(*projections)[0]
        )
        beta, covariance = _published(drawn, constant, nonnormal)
        betas.append(beta)
        covariances.append(covariance)
    typical = np.argsort([np.linalg.det(covariance) for covariance in covariances])[reps // 2]
    return np.median(betas, axis=0), covariances[typical]


@record("TwoSampleTSLS")
class TwoSampleTSLS(TwoSampleModel):
    """Two-sample two-stage least squares. On summary statistics it is IVW.

    With many or weak instruments it is biased towards zero. Its constructors are those of
    `TwoSampleLVR`.
    """

    def fit(
        self,
        method: str = "profile",
        cov_type: str | None = None,
        *,
        overdispersion: bool = False,
        use_t: bool | None = None,
    ) -> TwoSampleResults:
        """Estimate the model.

        Parameters
        ----------
        method : {"profile", "published"}
            Weight by the outcome sample's design (Inoue and Solon 2010), or by the exposure
            sample's (Kunitomo and Yuasa's 2.13).
        cov_type : {"nonrobust", "second-order"}, optional
            On individual data "nonrobust" counts the errors of both samples. On summary
            statistics it is the textbook IVW variance, which takes the exposures' effects as
            exact; "second-order" adds their errors, as mr.divw does.
        overdispersion : bool
            For summary statistics: multiply the variance by Cochran's Q over its degrees of
            freedom, if that is above one.
        use_t : bool, optional
            By default Wald tests use t for individual data, and the normal for summaries.
        """
        check_choice("method", method, ("profile", "published"))
        cov_type = cov_type or "nonrobust"
        check_choice("cov_type", cov_type, ("nonrobust", "second-order"))
        self._check_overdispersion(overdispersion)
        if method == "published":
            self._samples("method='published'")
        effects = self._source.effects
        individual = isinstance(self._source, Samples)
        beta, W = two_sample.tsls(effects, weighted=method == "profile")
        b = profile.vector(beta)
        counted = b if individual or cov_type == "second-order" else np.eye(len(b))[0]
        if cov_type == "nonrobust":
            covariance = two_sample.linear_covariance(effects, W, counted)
        elif individual:
            raise IVError("'second-order' is for summary statistics. Use cov_type='nonrobust'.")
        else:
            covariance = two_sample.second_order_covariance(effects, W, beta)
        if overdispersion:
            residuals = effects.residuals(b)
            Q = residuals @ effects.apply(effects.inverse(effects.variance_of(counted)), residuals)
            covariance = covariance * max(1, Q / (effects.count - effects.n_exposures))
        options = {
            "method": method,
            "cov_type": cov_type,
            "overdispersion": bool(overdispersion),
            "use_t": use_t,
        }
        return self._results(options, beta, covariance, W)

"""The model class, which wires a design to the estimators."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import pandas as pd

from ._utils.checks import (
    check_alpha,
    check_choice,
    check_flag,
    check_gamma,
    check_gammas,
    check_integer,
    check_max_drift,
    check_max_r2,
    check_number,
)
from ._utils.parallel import Execution
from ._version import __version__
from .construction import Model
from .estimation.covariance import CovarianceOptions
from .estimation.recipe import OtherOutcome, replace_outcome
from .estimation.repeats import MOST_REPEATS
from .estimation.requirements import (
    check_has_outcome,
    check_shared_terms,
    for_the_paper,
    with_cohort_arms,
)
from .estimation.scales import EffectScale
from .formula.columns import within_memory
from .formula.scope import capture
from .methods.bounds.estimator import fit_bounds
from .methods.bounds.inference import conflict_notes
from .methods.bounds.joint import Limits
from .methods.bounds.results import BoundsResults
from .methods.combined.estimator import combine
from .methods.combined.limits import STRONGEST, Request
from .methods.combined.results import CombinedResults
from .methods.controls.estimator import ControlRequest
from .methods.curves.estimator import curves
from .methods.curves.results import CurveResults
from .methods.diagnostics.balance import diagnose, mean_table
from .methods.diagnostics.nuisance_frame import nuisance_frame
from .methods.diagnostics.results import DiagnosticsResults
from .methods.document.contents import report
from .methods.document.page import Report
from .methods.homogeneity.estimator import homogeneity
from .methods.homogeneity.results import HomogeneityResults
from .methods.indirect import IndirectResults, indirect
from .methods.known_drift import KnownDriftResults, fit_known_drift
from .methods.minimax.path import MinimaxOptions, fit_path
from .methods.minimax.path_results import PathResults
from .methods.minimax.results import MinimaxResults
from .methods.sensitivity.results import SensitivityResults
from .methods.sensitivity.thresholds import sensitivity
from .methods.subgroups.assumptions import Assumptions
from .methods.subgroups.estimator import by_trial, several_groupings, subgroups
from .methods.subgroups.groupings import Grouping, is_several, subgroup_codes, trial_codes
from .methods.subgroups.results import GroupResults
from .methods.subgroups.several import GroupingsResults
from .methods.unconfounded.fit import check_ratio, fit_unconfounded
from .methods.unconfounded.results import UnconfoundedResults

P = ParamSpec("P")
R = TypeVar("R")


def _guarded(method: Callable[Concatenate[Any, P], R]) -> Callable[Concatenate[Any, P], R]:
    """Refuse a model with no outcome, and explain running out of memory."""

    @wraps(method)
    def guarded(model: Any, /, *arguments: P.args, **options: P.kwargs) -> R:
        if method.__name__ not in ("diagnostics", "report"):
            check_has_outcome(model._study, method.__name__.replace("_path", "fit"))
        with within_memory(model.nobs, model._study.width):
            return method(model, *arguments, **options)

    return guarded


def _check_difference(effect: Any) -> None:
    if EffectScale.named(effect).is_ratio:
        raise ValueError(
            f"The paper's estimators give differences only. For effect={effect!r}, call combine(), "
            "bounds() or, for the trial alone, fit_known_drift()."
        )


class DriftTransport(Model):
    """Transport a trial's treatment effect to a cohort's population.

    Most users start from `from_formula`. This constructor takes arrays.

    Parameters
    ----------
    endog, treatment : array_like
        The outcome and the treatment of both sources. Either may be NaN in the cohort.
    exog : array_like
        The covariates. An intercept is always added.
    source : array_like
        Which rows are the trial's.
    exog_drift : array_like, optional
        The drift's columns; by default ``exog``.
    drift_intercept : bool, default True
        Whether to add an intercept to the drift.
    event : array_like, optional
        Makes ``endog`` a time to event: 1 where the event ended it, 0 where it was censored.
    horizon, survival, censoring, cause, censored
        For a time to event; see `from_formula`.
    trial, treated, control, population, learner, split, n_rep, clip, sieve
        As in `from_formula`.
    trial_propensity, weights, groups, strata, missing, n_imputations, random_state
        As in `from_formula`, with arrays in place of column names.

    Attributes
    ----------
    formula : str or None
        The formula, if the model was built from one.

    References
    ----------
    Xilin Mao, Bosen Cui and Yuhong Yang, "Transporting Trial Evidence Under Posterior Drift
    and Possible Hidden Confounding".
    """

    def with_outcome(
        self,
        outcome: str,
        *,
        horizon: float | None = None,
        survival: str | None = None,
        cause: Any = None,
        censored: Any = None,
        eval_env: Any = None,
    ) -> "DriftTransport":
        """Give the same model for another outcome, sharing the fits that involve no outcome.

        It equals a model built afresh, with this one's seed, on the data as they were when this one
        was built. If the new outcome leaves other rows in use, or other imputations, it refits.

        Parameters
        ----------
        outcome : str
            A formula's left side: a column, an expression, or ``Surv(time, event)``.
        horizon, survival : optional
            As in `from_formula`; by default this model's.
        cause, censored : scalar, optional
            As in `from_formula`; by default this model's, if the event is the same.
        eval_env : int, dict or patsy.EvalEnvironment, optional
            Where the outcome's other names are found; by default in the caller's scope.

        Returns
        -------
        DriftTransport

        Examples
        --------
        >>> hiv = dt.datasets.load_hiv()  # simulated
        >>> model = dt.DriftTransport.from_formula(hiv.formula, hiv.data, hiv.source)
        >>> model.with_outcome("I(cd4 > 350)").endog_names
        'I(cd4 > 350)'
        """
        other = OtherOutcome(
            code=outcome,
            namespace=capture(eval_env, depth=1),
            horizon=horizon,
            survival=survival,
            cause=cause,
            censored=censored,
        )
        model = copy(self)
        model._recipe, model._study = self._recipe.with_outcome(other)
        if self.formula is not None:
            model.formula = replace_outcome(self.formula, outcome)
        return model

    def nuisance_frame(self) -> pd.DataFrame:
        """Each kept row's nuisance predictions, as `fit_known_drift` and `bounds` use them.

        Returns
        -------
        pandas.DataFrame
            On the data's index, in its order. Probabilities are clipped. The cohort's models
            are present if it has outcomes, and are NaN in its rows that lack one. With dropout
            or censoring, ``completeness_weight`` is the weight of each row's outcome. With
            imputation, each value is the mean over the imputations.
        """
        check_has_outcome(self._study, "nuisance_frame")
        return mean_table([nuisance_frame(part) for part in self._study.each])

    @_guarded
    def combine(
        self,
        gamma: float | None = None,
        max_drift: float | None = None,
        *,
        max_r2: float | None = None,
        benchmark: str | Sequence[str] = "strongest",
        multiple: float = 1,
        strict: bool | None = None,
        negative_controls: Sequence[str | Mapping[str, Any]] | None = None,
        effect: str = "difference",
        quantile: str = "residual",
        eval_env: Any = None,
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
    ) -> CombinedResults:
        """Give one estimate and interval from both sources, under limits on their bias.

        Limits that you do not give are taken from what the measured covariates do, as typical
        sizes that may be exceeded. A cohort that lacks outcomes in an arm gets the trial's answer,
        widened by δ.

        Parameters
        ----------
        gamma : float, optional
            Γ ≥ 1: the most that a hidden confounder multiplies the cohort's odds of treatment.
            By default Γ and R² come from ``benchmark``. ``np.inf`` leaves the trial alone.
        max_drift : float, optional
            δ ≥ 0: the most that the two sources' effects differ at equal covariates, on average;
            for a ratio, on the log scale. By default it is the furthest that the trial's answer
            moves when a term is left out, less the noise. It is at least 0.1 SD of the outcome, or
            0.1 of a risk; with external controls, 0.2 SD. ``np.inf`` leaves the cohort alone. For
            the treated or the untreated, it must also cover any choice of treatment by its
            unmeasured benefit.
        max_r2 : float, optional
            The largest share of the outcome's residual variance that the confounder explains.
            With ``gamma``, there is no such limit unless you give one.
        benchmark : str or list of str, default "strongest"
            A term, or several taken together, that nothing hidden is stronger than. The strongest
            is the term whose bounds are widest, or Γ = 1.5 with R² = 0.1 if that is wider.
        multiple : float, default 1
            Allow for k times as much variance explained: Γ^√k, k R² and k δ. It scales every
            limit, also those that you give.
        strict : bool, optional
            True takes the limits as certain. False allows for their being exceeded: the interval
            holds the strict one, widens as the sources disagree, and always exists. By default it
            is True only if you give every limit in use, and no negative controls.
        negative_controls : list, optional
            Outcomes that the treatment cannot affect, each written as for `with_outcome`, or as a
            dict of that method's arguments. They need exist only in the cohort. Bias in them
            widens the interval, and its absence shortens it, down to the strict one. With external
            controls they must be in the trial too, and inform δ.
        effect : {"difference", "ratio", "odds_ratio"}, default "difference"
            How the arms are compared.
        quantile, n_jobs, progress
            As in `bounds`.
        eval_env
            As in `with_outcome`, for the negative controls.

        Returns
        -------
        CombinedResults

        Warns
        -----
        ConflictWarning, RefutedWarning
            As in `bounds`.

        Notes
        -----
        This estimator is not the paper's, which is `fit`. No data can confirm the limits. The
        interval's level is guaranteed if they hold. Beyond them a strict interval fails, and the
        other holds only on average over biases like those seen in real studies.

        Examples
        --------
        >>> hiv = dt.datasets.load_hiv()  # simulated
        >>> model = dt.DriftTransport.from_formula(hiv.formula, hiv.data, hiv.source)
        >>> model.combine().estimates()["estimator"].tolist()
        ['combined', 'twice the strength', 'trial only', 'cohort only', 'within the limits']
        """
        request = Request(gamma, max_r2, max_drift, benchmark, multiple, strict)
        scale = EffectScale.named(effect)
        execution = Execution(n_jobs, progress)
        controls = ControlRequest.of(negative_controls, self._recipe, capture(eval_env, depth=2))
        return combine(self, self._study, request, scale, quantile, execution, controls)

    @_guarded
    def indirect(
        self,
        estimate: float,
        *,
        std_error: float | None = None,
        ci: Sequence[float] | None = None,
        anchored: bool = True,
        effect: str = "difference",
        max_drift: float | None = None,
        strict: bool | None = None,
    ) -> IndirectResults:
        """Compare our treatment with that of the published study whose `Moments` are the target.

        Parameters
        ----------
        estimate : float
            That study's unadjusted effect against our comparator, on the scale of ``effect``; or,
            unanchored, its arm's mean, risk or restricted mean. A hazard ratio cannot be used.
        std_error : float, optional
            Its standard error. For a published ratio, that is the error of its logarithm.
        ci : pair of float, optional
            Its 95% interval, in place of ``std_error``.
        anchored : bool, default True
            Whether the studies share a comparator. If not, the treated arms are compared directly,
            and every prognostic variable must be matched.
        effect : {"difference", "ratio", "odds_ratio"}, default "difference"
            How the treatments are compared.
        max_drift, strict : optional
            As in `combine`. δ limits the drift of our effect or, unanchored, of our arm's mean.

        Returns
        -------
        IndirectResults

        Examples
        --------
        >>> trial = dt.datasets.load_hiv().data.query("in_trial == 1")  # simulated
        >>> table = dt.Moments(n=300, means={"age": 38, "race": 0.7})
        >>> model = dt.DriftTransport.from_formula("cd4 ~ treat | age + race", trial, target=table)
        >>> model.indirect(20, ci=(5, 35)).estimates()["estimator"].tolist()
        ['combined', 'twice the strength', 'indirect', 'within the limits']
        """
        request = Request(max_drift=max_drift, strict=strict)
        figure = estimate, std_error, ci
        scale = EffectScale.named(effect)
        return indirect(self, self._study, figure, request, scale, anchored=anchored)

    @_guarded
    def curves(
        self,
        times: float | Sequence[float] | None = None,
        gamma: float | None = None,
        max_drift: float | None = None,
        *,
        max_r2: float | None = None,
        benchmark: str | Sequence[str] = "strongest",
        multiple: float = 1,
        strict: bool | None = None,
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
    ) -> CurveResults:
        """Follow each arm's risk, and their difference, over the time to an event.

        Parameters
        ----------
        times : float or sequence of float, optional
            When to read the risks, up to the model's horizon. By default they are the events'
            own times or, if those are more, 50 even steps (10 with a flexible learner).
        gamma, max_drift, max_r2, benchmark, multiple, strict, n_jobs, progress
            As in `combine`. Limits are benchmarked at the horizon, and apply at every time. They
            concern the risks, so δ is a risk difference even with ``survival="rmst"``.

        Returns
        -------
        CurveResults

        Examples
        --------
        >>> breast = dt.datasets.load_breast()
        >>> model = dt.DriftTransport.from_formula(
        ...     breast.formula, breast.data, breast.source, horizon=breast.horizon
        ... )
        >>> model.curves([730, 1826]).arms.shape
        (8, 8)
        """
        request = Request(gamma, max_r2, max_drift, benchmark, multiple, strict)
        return curves(self, self._study, times, request, Execution(n_jobs, progress))

    def fit(
        self,
        gamma: float = 1.0,
        *,
        max_drift: float | None = None,
        effect: str = "difference",
        penalty: float | str = 0.2,
        penalty_type: str = "l2",
        bound: float | None = 1.0,
        scale: bool | str = True,
        pseudo_outcome: str = "ipw",
        solver: str = "auto",
        cov_type: str = "auto",
        n_boot: int | None = None,
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
    ) -> MinimaxResults:
        """Fit the paper's minimax estimate, beside the bounds and any combined estimate.

        Parameters
        ----------
        gamma : float, default 1
            Γ ≥ 1: the most that hidden confounding multiplies the cohort's odds of treatment.
        max_drift : float, optional
            δ, as in `bounds`. It adds the combined estimate, and changes nothing else.
        effect : {"difference"}
            The paper's estimators are differences. `combine` and `bounds` give ratios.
        penalty : float or "cv", default 0.2
            λ, or ``"cv"`` for the least cross-validated worst-case risk.
        penalty_type : {"l2", "l1"}, default "l2"
            Ridge or lasso. The intercept is penalised and bounded like any coefficient.
        bound : float or None, default 1
            H, the box on each coefficient; None lifts it.
        scale : bool or "fixed", default True
            Scale the outcome and the drift's columns to [0, 1] for the fit, so that λ and H
            apply on that scale. Results are in the user's units either way. The errors allow for
            the scaling varying between samples; ``"fixed"`` scales too, but takes it as given.
        pseudo_outcome : {"ipw", "augmented"}, default "ipw"
            The paper's, or an augmented one that ignores the outcome's origin.
        solver : {"auto", "pivot", "cvxpy"}, default "auto"
            Pivoting finds the rows that matter and cvxpy solves for them; or pivoting alone,
            where it certifies its answer; or cvxpy on the whole program. All are exact.
        cov_type : {"auto", "bootstrap", "sandwich"}, default "auto"
            The minimax errors. The sandwich needs linear learners and no holdout. Auto takes
            it if ``n_boot`` is not given and the rows times the columns exceed 100,000.
        n_boot : int, optional
            Bootstrap draws, each refitting the nuisances; by default 500. With 0 there are no
            minimax errors, unless the sandwich is asked for.
        n_jobs : int, default 1
            joblib's processes, for draws and flexible learners; -1 for all.
            The numbers do not depend on it.
        progress : bool or "auto", default "auto"
            Show a progress bar; auto does once the work has run for three seconds.

        Returns
        -------
        MinimaxResults

        Raises
        ------
        SolverError
            If the solution cannot be shown optimal.

        Warns
        -----
        OutsideBoundsWarning
            If the estimate lies outside the confidence interval of `bounds` at the same Γ.
            With ``n_boot=0`` that check waits for the summary.

        Notes
        -----
        The paper proves that the fitted drift has near-optimal worst-case risk, not that the
        estimate is near the true effect. ``ate`` and ``params`` are that estimate's.

        Examples
        --------
        >>> hiv = dt.datasets.load_hiv()  # simulated
        >>> model = dt.DriftTransport.from_formula(hiv.formula, hiv.data, hiv.source)
        >>> model.fit(gamma=1.5, max_drift=20).estimates()["estimator"].tolist()[:3]
        ['combined', 'lower bound', 'upper bound']
        """
        _check_difference(effect)
        options = MinimaxOptions(penalty, penalty_type, bound, scale, pseudo_outcome, solver)
        errors = CovarianceOptions(cov_type, n_boot, Execution(n_jobs, progress))
        (fit,) = self._path("fit", [check_gamma(gamma)], max_drift, options, errors)
        return fit

    def fit_path(
        self,
        gammas: Any,
        *,
        max_drift: float | None = None,
        effect: str = "difference",
        penalty: float | str = 0.2,
        penalty_type: str = "l2",
        bound: float | None = 1.0,
        scale: bool | str = True,
        pseudo_outcome: str = "ipw",
        solver: str = "auto",
        cov_type: str = "auto",
        n_boot: int | None = None,
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
    ) -> PathResults:
        """Run `fit` over a grid of Γ, with shared bootstrap draws.

        Parameters
        ----------
        gammas : sequence of float
            The grid.
        max_drift, effect, penalty, penalty_type, bound, scale, pseudo_outcome, solver
            As in `fit`. Cross-validation tunes each Γ separately.
        cov_type, n_boot, n_jobs, progress
            As in `fit`.

        Returns
        -------
        PathResults
        """
        _check_difference(effect)
        options = MinimaxOptions(penalty, penalty_type, bound, scale, pseudo_outcome, solver)
        errors = CovarianceOptions(cov_type, n_boot, Execution(n_jobs, progress))
        return self._path("fit_path", check_gammas(gammas), max_drift, options, errors)

    @_guarded
    def _path(
        self,
        method: str,
        gammas: list[float],
        max_drift: Any,
        options: MinimaxOptions,
        errors: CovarianceOptions,
    ) -> PathResults:
        max_drift = check_max_drift(max_drift)
        study = for_the_paper(self._study, method)
        return PathResults(self, fit_path(study, gammas, max_drift, options, errors))

    @_guarded
    def fit_known_drift(
        self,
        drift: Any = None,
        *,
        effect: str = "difference",
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
    ) -> KnownDriftResults:
        """Give the ordinary transported estimate, plus any known drift.

        With no ``drift`` it is the usual doubly robust (AIPSW) estimate from the trial alone. It is
        equation 1 of the paper, and needs no treatment or outcome from the cohort.

        Parameters
        ----------
        drift : None, float, mapping or callable, optional
            The cohort's conditional effect minus the trial's, in the outcome's units: none, a
            constant, coefficients by name from `drift_names` (others are 0), or a function
            that takes a pandas frame and returns a value per row.
        effect : {"difference", "ratio", "odds_ratio"}, default "difference"
            How the arms are compared. A ratio needs positive means, and no ``drift``.
        n_jobs, progress
            As in `fit`.

        Returns
        -------
        KnownDriftResults

        Examples
        --------
        >>> hiv = dt.datasets.load_hiv()  # simulated
        >>> model = dt.DriftTransport.from_formula(hiv.formula, hiv.data, hiv.source)
        >>> round(model.fit_known_drift().ate, 1), round(model.fit_known_drift(-10).ate, 1)
        (35.6, 25.6)
        """
        scale = EffectScale.named(effect)
        execution = Execution(n_jobs, progress)
        return fit_known_drift(self, self._study, drift, scale, execution)

    @_guarded
    def fit_unconfounded(
        self,
        arm_drifts: Any = None,
        *,
        effect: str = "difference",
        variance_ratio: str | tuple[float, float] = "constant",
        cov_type: str = "auto",
        n_boot: int | None = None,
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
    ) -> UnconfoundedResults:
        """Estimate efficiently, assuming no hidden confounding: equation 2 of the paper.

        Parameters
        ----------
        arm_drifts : pair, optional
            The drifts of the control and the treated arm's mean outcome, each like ``drift``
            in `fit_known_drift`. By default they are estimated, as in section 3.2.
        variance_ratio : {"constant", "learner"} or pair of float, default "constant"
            The trial's residual variance over the cohort's: one estimate per arm, a function
            of x from the outcome learner, or known values for (control, treated).
        effect, cov_type, n_boot, n_jobs, progress
            As in `fit`. Only estimated drifts need a bootstrap or sandwich.

        Returns
        -------
        UnconfoundedResults
        """
        _check_difference(effect)
        ratio = check_ratio(variance_ratio)
        errors = CovarianceOptions(cov_type, n_boot, Execution(n_jobs, progress))
        study = for_the_paper(self._study, "fit_unconfounded")
        check_shared_terms(study, "fit_unconfounded")
        return fit_unconfounded(self, study, arm_drifts, ratio, errors)

    @_guarded
    def bounds(
        self,
        gamma: float,
        max_drift: float | None = None,
        *,
        max_r2: float | None = None,
        effect: str = "difference",
        quantile: str = "residual",
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
    ) -> BoundsResults:
        """Bound the effect from the cohort and, given δ, combine the bounds with the trial.

        Parameters
        ----------
        gamma : float
            Γ ≥ 1, as in `fit`.
        max_drift : float, optional
            δ ≥ 0: the most that the cohort's mean drift can be, in the outcome's units; for a
            ratio, on the log scale. `sensitivity` gives benchmarks.
        max_r2 : float, optional
            The largest share of the outcome's residual variance, in each arm, that the hidden
            confounder explains. Without it, the confounder may determine the outcome.
        effect : {"difference", "ratio", "odds_ratio"}, default "difference"
            How the arms are compared.
        quantile : {"residual", "regression"}, default "residual"
            The outcome's conditional quantile: its regression plus the residuals' quantile,
            or plus a linear quantile regression, which is sharper when the spread varies.
            Either is adapted to a floor or ceiling that the outcome shows.
        n_jobs, progress
            As in `fit`.

        Returns
        -------
        BoundsResults

        Warns
        -----
        ConflictWarning
            If the sources conflict under (Γ, δ) at the 5% level.
        RefutedWarning
            In its place, if they are so far apart that there is no interval.

        References
        ----------
        Jacob Dorn, Kevin Guo and Nathan Kallus (2025), "Doubly-Valid/Doubly-Sharp Sensitivity
        Analysis for Causal Inference with Unmeasured Confounding".

        Examples
        --------
        >>> hiv = dt.datasets.load_hiv()  # simulated
        >>> model = dt.DriftTransport.from_formula(hiv.formula, hiv.data, hiv.source)
        >>> both = model.bounds(gamma=1.5, max_drift=20)
        >>> print("%.0f (%.0f to %.0f)" % (both.estimate, *both.conf_int()))
        36 (-9 to 81)
        """
        limits = Limits(check_gamma(gamma), check_max_r2(max_r2), check_max_drift(max_drift))
        scale = EffectScale.named(effect)
        execution = Execution(n_jobs, progress)
        study = with_cohort_arms(self._study, "bounds")
        answer, findings = fit_bounds(study, limits, scale, quantile, execution)
        study.announce(conflict_notes([answer], 0.05) + findings)
        return BoundsResults(self, study, answer, quantile, findings)

    @_guarded
    def sensitivity(
        self,
        *,
        effect: str = "difference",
        alpha: float = 0.05,
        max_gamma: float = 10.0,
        max_drift: float | None = None,
        max_r2: float | None = None,
        quantile: str = "residual",
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
    ) -> SensitivityResults:
        """Find the values of Γ and δ at which conclusions change, and benchmarks for both.

        With a cohort that has covariates only, it gives the parts that concern δ.

        Parameters
        ----------
        effect : {"difference", "ratio", "odds_ratio"}, default "difference"
            How the arms are compared.
        alpha : float, default 0.05
            One minus the confidence level.
        max_gamma : float, default 10
            How far to search.
        max_drift : float, optional
            The frontier's largest δ; by default a little past where it matters.
        max_r2, quantile
            As in `bounds`, at every Γ.
        n_jobs, progress
            As in `fit`.

        Returns
        -------
        SensitivityResults

        Notes
        -----
        With linear learners and the named forests the thresholds are solved for; with others
        they are interpolated between 16 values of Γ.

        Examples
        --------
        >>> hiv = dt.datasets.load_hiv()  # simulated
        >>> model = dt.DriftTransport.from_formula(hiv.formula, hiv.data, hiv.source)
        >>> found = model.sensitivity()
        >>> round(found.tipping_gamma, 2), round(found.tipping_drift, 1)
        (1.57, 35.6)
        """
        alpha = check_alpha(alpha)
        execution = Execution(n_jobs, progress)
        max_gamma = check_number("max_gamma", max_gamma, 1, 1e6, strict=True)
        if max_drift is not None:
            check_number("max_drift", max_drift, 0, strict=True)
        scale = EffectScale.named(effect)
        most = Limits(max_gamma, check_max_r2(max_r2), max_drift)
        return sensitivity(self, self._study, scale, alpha, most, quantile, execution)

    @_guarded
    def subgroups(
        self,
        by: Any,
        gamma: float | None = None,
        max_drift: float | None = None,
        *,
        max_r2: float | None = None,
        benchmark: str | Sequence[str] | None = None,
        strict: bool | None = None,
        effect: str = "difference",
        eval_env: Any = None,
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
    ) -> GroupResults | GroupingsResults:
        """Estimate the effect in each subgroup of the cohort, and test that they are equal.

        Parameters
        ----------
        by : str or list of str
            A column, or a patsy factor such as ``"I(age > 50)"``. It must be a function of the
            covariates. A list gives several groupings, in one table and one forest plot.
        gamma, max_drift, max_r2 : float, optional
            As in `bounds`, and assumed within each subgroup. Without them, the trial alone.
        benchmark : str or list of str, optional
            Takes the limits that you do not give as `combine` does, from the whole study; for its
            default, ``"strongest"``.
        strict : bool, optional
            As in `combine`. False implies a ``benchmark``.
        effect, eval_env, n_jobs, progress
            As in `bounds`, `from_formula` and `fit`.

        Returns
        -------
        GroupResults or, for a list, GroupingsResults

        Examples
        --------
        >>> hiv = dt.datasets.load_hiv()  # simulated
        >>> model = dt.DriftTransport.from_formula(hiv.formula, hiv.data, hiv.source)
        >>> model.subgroups("I(age > 35)").estimates()["subgroup"].tolist()
        [False, True]
        """
        execution = Execution(n_jobs, progress)
        if benchmark is None and (strict is None or check_flag("strict", strict)):
            assumed = Assumptions.of(self._study.plan, effect, gamma, max_r2, max_drift)
        else:
            terms = STRONGEST if benchmark is None else benchmark
            request = Request(gamma, max_r2, max_drift, terms, strict=strict)
            assumed = Assumptions.as_combined(self._study, request, effect, execution)
        study = assumed.rows_for(self._study, "subgroups")
        names = capture(eval_env, depth=2)

        def groupings(one: Any) -> list[Grouping]:
            return [subgroup_codes(part.design, one, names) for part in study.each]

        if is_several(study.design, by):
            return several_groupings(self, study, list(map(groupings, by)), assumed, execution)
        return subgroups(self, study, groupings(by), assumed, execution)

    @_guarded
    def by_trial(
        self,
        column: Any = None,
        gamma: float | None = None,
        max_drift: float | None = None,
        *,
        max_r2: float | None = None,
        effect: str = "difference",
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
    ) -> GroupResults:
        """Carry each of several trials to the cohort alone, test that they agree, and pool them.

        Parameters
        ----------
        column : str, optional
            The column that tells the trials apart; by default the model's ``trials``. The cohort
            needs no values in it.
        gamma, max_drift, max_r2, effect, n_jobs, progress
            As in `subgroups`.

        Returns
        -------
        GroupResults
        """
        assumed = Assumptions.of(self._study.plan, effect, gamma, max_r2, max_drift)
        study = assumed.rows_for(self._study, "by_trial")
        if column is None:
            column = study.design.names.trials
        groupings = [trial_codes(part.design, column) for part in study.each]
        return by_trial(self, study, groupings, assumed, Execution(n_jobs, progress))

    @_guarded
    def test_homogeneity(
        self, method: str = "wald", *, trim: float = 0.01, n_rep: int | None = None
    ) -> HomogeneityResults:
        """Test that the cohort's observed conditional effect equals the trial's.

        Parameters
        ----------
        method : {"wald", "score"}, default "wald"
            Test the drift terms' coefficients in a regression of the doubly robust gap, or
            test E[d² + d] = 0 as in section 6.2 of the paper.
        trim : float, default 0.01
            Leave out rows with less than this probability of some arm of some source.
        n_rep : int, optional
            The number of random splits to repeat the test on; the paper takes one. By default it
            is the model's or, if that has linear learners and no split, 20 (fewer once the rows
            times the columns pass 50,000).

        Returns
        -------
        HomogeneityResults

        Notes
        -----
        The nuisances are cross-fitted on five folds if the model has no split. A rejection
        can mean drift, confounding or both.
        """
        check_choice("method", method, ("wald", "score"))
        trim = check_number("trim", trim, 0, 0.25)
        if n_rep is not None:
            n_rep = check_integer("n_rep", n_rep, 1, MOST_REPEATS)
        study = with_cohort_arms(self._study, "test_homogeneity")
        study.plan.require_cohort_effect("test_homogeneity")
        return homogeneity(self, study, method, trim, n_rep)

    @_guarded
    def diagnostics(self) -> DiagnosticsResults:
        """Check overlap, balance and the arms' means, and make a Table 1.

        It needs no outcome, so a design can be fixed blind: leave the formula's left side empty.

        Returns
        -------
        DiagnosticsResults

        Warns
        -----
        OverlapWarning
            If overlap, or balance after weighting, is poor.
        """
        return diagnose(self, self._study)

    @_guarded
    def report(self, path: Any = None, *, results: Any = None, title: str | None = None) -> Report:
        """Put the whole analysis in one HTML file, for a co-author.

        It holds the answer, the warnings, the flow, Table 1, balance, subgroups, sensitivity, any
        curves and negative controls, the paper's estimate, and the call. It says why it leaves any
        out, and holds no individual's row or label.

        Parameters
        ----------
        path : str or path, optional
            Where to write it. A notebook displays it either way.
        results : result, list or mapping, optional
            Your own results. One from `combine` or `indirect` is the answer, and others take the
            place of the defaults of their kind. Any more get sections of their own.
        title : str, optional
            By default it names the treatment and the outcome.

        Returns
        -------
        Report
        """
        page = report(self, results, title, __version__)
        if path is not None:
            page.save(path)
        return page

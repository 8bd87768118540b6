"""The model class, which wires a design to the estimators."""

from collections.abc import Mapping
from typing import Any, TypeVar

import pandas as pd

from ._checks import (
    check_alpha,
    check_choice,
    check_flag,
    check_gamma,
    check_gammas,
    check_number,
    resolve_seed,
)
from .design.arrays import ArrayNames, name_arrays
from .design.basis import drift_bases
from .design.build import Columns, build_design
from .design.drifts import known_drift
from .design.formula import Formula, split_formula
from .design.frames import as_frame, mark_sources
from .design.scope import Scope, capture
from .design.sieve import Sieve
from .exceptions import announce
from .fitting import unconfounded
from .fitting.diagnostics import Diagnostics
from .fitting.homogeneity import run_test
from .fitting.known import fit_known_drift
from .fitting.nuisances import nuisance_frame
from .fitting.path import MinimaxOptions, fit_path
from .fitting.population import check_arms, complete, has_cohort_responses
from .fitting.sensitivity import Sensitivity
from .fitting.study import Study
from .inference.bootstrap import check_n_boot
from .inference.parallel import Execution
from .nuisance.learners import LearnerChoice, Learners
from .nuisance.splitting import resolve_split
from .results.bounds import BoundsResults
from .results.diagnostics import DiagnosticsResults
from .results.homogeneity import HomogeneityResults
from .results.known import KnownDriftResults
from .results.minimax import MinimaxResults, check_against_bounds
from .results.path import PathResults
from .results.report import Results
from .results.sensitivity import SensitivityResults
from .results.unconfounded import UnconfoundedResults

R = TypeVar("R", bound=Results)


class DriftTransport:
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
    trial, treated, control, horizon, survival, learner, trial_propensity, split, clip, sieve
        As in `from_formula`.
    weights, groups, missing, random_state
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

    formula: str | None = None
    _array_names: ArrayNames | None = None

    def __init__(
        self,
        endog: Any,
        treatment: Any,
        exog: Any,
        source: Any,
        exog_drift: Any = None,
        *,
        drift_intercept: bool = True,
        trial: Any = None,
        treated: Any = None,
        control: Any = None,
        learner: str | Learners = "linear",
        trial_propensity: Any = None,
        split: str | int = "auto",
        clip: float = 0.01,
        sieve: Sieve | None = None,
        weights: Any = None,
        groups: Any = None,
        missing: str = "drop",
        event: Any = None,
        horizon: float | None = None,
        survival: str = "risk",
        random_state: Any = None,
    ) -> None:
        intercept = check_flag("drift_intercept", drift_intercept)
        parts, frame, name, self._array_names = name_arrays(
            endog,
            treatment,
            exog,
            source,
            exog_drift,
            intercept,
            [weights, groups, trial_propensity],
            event,
        )
        columns = Columns(
            name,
            trial,
            treated,
            trial_propensity,
            weights,
            groups,
            missing,
            None,
            control,
            horizon,
            survival,
        )
        self._set_up(parts, frame, {}, columns, learner, split, clip, sieve, random_state)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        source: Any = None,
        *,
        target: Any = None,
        trial: Any = None,
        treated: Any = None,
        control: Any = None,
        learner: str | Learners = "linear",
        trial_propensity: Any = None,
        split: str | int = "auto",
        clip: float = 0.01,
        sieve: Sieve | None = None,
        weights: Any = None,
        groups: Any = None,
        missing: str = "drop",
        horizon: float | None = None,
        survival: str = "risk",
        subset: Any = None,
        eval_env: Any = None,
        random_state: Any = None,
    ) -> "DriftTransport":
        """Build a model from a formula and data.

        Parameters
        ----------
        formula : str
            ``outcome ~ treatment | covariates [| drift terms]``; each part is patsy. The drift
            terms default to the covariates, with an intercept unless ``0 +`` removes it.
            The outcome may be arithmetic, or ``Surv(time, event)``.
        data : frame or dict
            Both sources stacked or, with ``target``, the trial. It is never changed.
        source : str
            The column of stacked data that tells the sources apart.
        target : frame or dict, optional
            The cohort, in place of ``source``.
        trial, treated : scalar, optional
            The value that marks the trial, and treatment. Needed unless the column is 0/1
            or boolean.
        control : scalar, optional
            With ``treated``, picks two arms of a treatment that has more. The other rows are
            left out of both sources, and counted.
        learner : {"linear", "forest", "lightgbm-forest"} or Learners, default "linear"
            What fits the nuisances. Both forests have 350 trees of depth 5, and leaves of 15;
            LightGBM's is much faster, and needs the ``lightgbm`` extra.
        trial_propensity : float or str, optional
            The trial's known probability of treatment, or its column; otherwise estimated.
        split : {"auto", "none", "holdout"} or int, default "auto"
            No splitting, the paper's holdout, or a number of cross-fitting folds. Auto is
            none for linear learners and 5 otherwise.
        clip : float, default 0.01
            Estimated probabilities are clipped to [clip, 1 - clip]. Lower it when a source
            is under about a tenth of the (weighted) rows.
        sieve : Sieve, optional
            A spline drift over the drift terms.
        weights : str, optional
            The column of sampling weights.
        groups : str, optional
            The column of clusters, for errors, bootstrap draws and folds.
        missing : {"drop", "raise", "weight"}, default "drop"
            What to do with incomplete rows. Dropped rows are counted in every summary.
            ``"weight"`` keeps rows that lack only the outcome, and weights for their dropout.
        horizon : float, optional
            The time at which a ``Surv`` outcome is read, in the units of its times.
        survival : {"risk", "rmst"}, default "risk"
            The risk of the event by the horizon, or the mean time free of it up to then.
        subset : array_like, optional
            The rows of stacked data to use: a boolean per row, or index labels.
        eval_env : int, dict or patsy.EvalEnvironment, optional
            Where the formula's other names are found; by default in the caller's scope.
        random_state : int or numpy generator, optional
            Seeds the folds, the learners and the bootstrap.

        Returns
        -------
        DriftTransport

        Raises
        ------
        FormulaError, DataError
            Both are ``ValueError``, and name the term or column and the remedy.
        """
        parts, frame = split_formula(formula), as_frame(data)
        if (source is None) == (target is None):
            raise ValueError(
                "Give either source=, the column that marks the trial in stacked data, or "
                "target=, the cohort's frame, but not both."
            )
        if target is not None:
            if trial is not None or subset is not None:
                raise ValueError(
                    "trial= and subset= are for stacked data. With target=, data is the trial; "
                    "select the rows of each frame beforehand."
                )
            frame, source = mark_sources(frame, as_frame(target, "target"))
        columns = Columns(
            source,
            trial,
            treated,
            trial_propensity,
            weights,
            groups,
            missing,
            subset,
            control,
            horizon,
            survival,
        )
        model = cls.__new__(cls)
        model.formula = formula
        names = capture(eval_env, depth=1)
        model._set_up(parts, frame, names, columns, learner, split, clip, sieve, random_state)
        return model

    def _set_up(
        self,
        formula: Formula,
        frame: pd.DataFrame,
        namespace: Mapping[str, Any],
        columns: Columns,
        learner: Any,
        split: Any,
        clip: float,
        sieve: Sieve | None,
        random_state: Any,
    ) -> None:
        choice = LearnerChoice.of(learner, dropout=columns.missing == "weight")
        seed = resolve_seed(random_state)
        split = resolve_split(split, choice.label == "linear")
        clip = check_number("clip", clip, 0, 0.5)
        design = build_design(
            formula, Scope(frame, namespace), columns, choice.terms, choice.linear
        )
        learners = choice.build(design, columns.weights is not None, seed)
        bases = drift_bases(design, sieve)
        self._study = Study(design, bases, learners, choice.label, split, clip, seed)
        check_arms(self._study, trial=True)
        self._observed: Study | None = None
        announce(design.notes)

    def _complete(self, method: str) -> Study:
        if self._observed is None:
            self._observed = complete(self._study, method)
        return self._observed

    def _announced(self, results: R) -> R:
        """Issue a result's warnings, but for those issued when the model was built."""
        announce(note for note in results._notes if note not in self._study.design.notes)
        return results

    @property
    def nobs(self) -> int:
        """The number of rows kept, over both sources."""
        return len(self._study.design.sample)

    @property
    def drift_names(self) -> list[str]:
        """The columns of the drift basis."""
        return self._study.bases[0].names

    def nuisance_frame(self) -> pd.DataFrame:
        """Each kept row's nuisance predictions, as `fit_known_drift` and `bounds` use them.

        Returns
        -------
        pandas.DataFrame
            On the data's index, in its order. Probabilities are clipped. The cohort's models
            are present if it has outcomes, and are NaN in its rows that lack one.
        """
        observed = self._complete("nuisance_frame") if has_cohort_responses(self._study) else None
        return nuisance_frame(self._study, observed)

    def fit(
        self,
        gamma: float = 1.0,
        *,
        penalty: float | str = 0.2,
        penalty_type: str = "l2",
        bound: float | None = 1.0,
        scale: bool = True,
        pseudo_outcome: str = "ipw",
        solver: str = "auto",
        n_boot: int = 500,
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
    ) -> MinimaxResults:
        """Estimate the drift by the paper's minimax rule, and transport with it.

        Parameters
        ----------
        gamma : float, default 1
            Γ ≥ 1: the most that hidden confounding multiplies the cohort's odds of treatment.
        penalty : float or "cv", default 0.2
            λ, or ``"cv"`` for the least cross-validated worst-case risk.
        penalty_type : {"l2", "l1"}, default "l2"
            Ridge or lasso. The intercept is penalised and bounded like any coefficient.
        bound : float or None, default 1
            H, the box on each coefficient; None lifts it.
        scale : bool, default True
            Scale the outcome and the drift's columns to [0, 1] for the fit, so that λ and H
            apply on that scale. Results are in the user's units either way.
        pseudo_outcome : {"ipw", "augmented"}, default "ipw"
            The paper's, or an augmented one that ignores the outcome's origin.
        solver : {"auto", "cvxpy"}, default "auto"
            A working-set reduction, or the whole program in cvxpy; both are exact.
        n_boot : int, default 500
            Bootstrap draws, each refitting the nuisances; 0 skips them.
        n_jobs : int, default 1
            joblib's processes; -1 for all. The numbers do not depend on it.
        progress : bool or "auto", default "auto"
            Show a progress bar; auto does once the bootstrap has run for three seconds.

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
        estimate is near the true effect.
        """
        options = MinimaxOptions(penalty, penalty_type, bound, scale, pseudo_outcome, solver)
        (fit,) = self._path("fit", [check_gamma(gamma)], options, n_boot, n_jobs, progress)
        return fit

    def fit_path(
        self,
        gammas: Any,
        *,
        penalty: float | str = 0.2,
        penalty_type: str = "l2",
        bound: float | None = 1.0,
        scale: bool = True,
        pseudo_outcome: str = "ipw",
        solver: str = "auto",
        n_boot: int = 500,
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
    ) -> PathResults:
        """Run `fit` over a grid of Γ, with shared bootstrap draws.

        Parameters
        ----------
        gammas : sequence of float
            The grid.
        penalty, penalty_type, bound, scale, pseudo_outcome, solver, n_boot, n_jobs, progress
            As in `fit`. Cross-validation tunes each Γ separately.

        Returns
        -------
        PathResults
        """
        options = MinimaxOptions(penalty, penalty_type, bound, scale, pseudo_outcome, solver)
        return self._path("fit_path", check_gammas(gammas), options, n_boot, n_jobs, progress)

    def _path(
        self,
        method: str,
        gammas: list[float],
        options: MinimaxOptions,
        n_boot: int,
        n_jobs: int | None,
        progress: bool | str,
    ) -> PathResults:
        n_boot, execution = check_n_boot(n_boot), Execution(n_jobs, progress)
        path = fit_path(self._complete(method), gammas, options, n_boot, execution)
        results = self._announced(PathResults(self, path))
        if n_boot:
            check_against_bounds(path, path.points, 0.05)
        return results

    def fit_known_drift(self, drift: Any = None) -> KnownDriftResults:
        """Transport the trial's effect with a known drift: equation 1 of the paper.

        It needs no treatment or outcome from the cohort.

        Parameters
        ----------
        drift : None, float, mapping or callable, optional
            The cohort's conditional effect minus the trial's, in the outcome's units: none, a
            constant, coefficients by name from `drift_names` (others are 0), or a function
            that takes a pandas frame and returns a value per row.

        Returns
        -------
        KnownDriftResults
        """
        given = known_drift(drift, self._study.bases[0], "drift")
        return self._announced(KnownDriftResults(self, fit_known_drift(self._study, given)))

    def fit_unconfounded(
        self,
        arm_drifts: Any = None,
        *,
        variance_ratio: str | tuple[float, float] = "constant",
        n_boot: int = 500,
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
        n_boot, n_jobs, progress
            As in `fit`. Only estimated drifts need the bootstrap.

        Returns
        -------
        UnconfoundedResults
        """
        ratio = unconfounded.check_ratio(variance_ratio)
        n_boot, execution = check_n_boot(n_boot), Execution(n_jobs, progress)
        study = self._complete("fit_unconfounded")
        if arm_drifts is None:
            fit = unconfounded.fit_estimated(study, ratio, n_boot, execution)
        else:
            fit = unconfounded.fit_known(study, arm_drifts, ratio)
        return self._announced(UnconfoundedResults(self, fit))

    def bounds(
        self, gamma: float, max_drift: float | None = None, *, quantile: str = "residual"
    ) -> BoundsResults:
        """Bound the cohort's effect sharply, and anchor the trial's answer within the bounds.

        Parameters
        ----------
        gamma : float
            Γ ≥ 1, as in `fit`.
        max_drift : float, optional
            δ ≥ 0: the most that the cohort's mean drift can be, in the outcome's units.
        quantile : {"residual", "regression"}, default "residual"
            The outcome's conditional quantile: its regression plus the residuals' quantile,
            or plus a linear quantile regression, which is sharper when the spread varies.

        Returns
        -------
        BoundsResults

        Warns
        -----
        RefutedWarning
            If the data refute the pair (Γ, δ) at the 5% level.

        References
        ----------
        Jacob Dorn, Kevin Guo and Nathan Kallus (2025), "Doubly-Valid/Doubly-Sharp Sensitivity
        Analysis for Causal Inference with Unmeasured Confounding".
        """
        gamma = check_gamma(gamma)
        max_drift = None if max_drift is None else check_number("max_drift", max_drift, 0)
        check_choice("quantile", quantile, ("residual", "regression"))
        study = self._complete("bounds")
        results = BoundsResults(self, study, study.bounds(gamma, quantile), max_drift, quantile)
        announce(results._refutation(0.05))
        return self._announced(results)

    def sensitivity(
        self,
        *,
        alpha: float = 0.05,
        max_gamma: float = 10.0,
        max_drift: float | None = None,
        progress: bool | str = "auto",
    ) -> SensitivityResults:
        """Find the values of Γ at which conclusions change, and benchmarks to judge them by.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        max_gamma : float, default 10
            How far to search.
        max_drift : float, optional
            The frontier's largest δ; by default a little past where it matters.
        progress : bool or "auto", default "auto"
            As in `fit`.

        Returns
        -------
        SensitivityResults

        Notes
        -----
        With linear learners the thresholds are solved for; with others, which are refitted at
        every Γ, they are interpolated between 16 values.
        """
        alpha, execution = check_alpha(alpha), Execution(1, progress)
        max_gamma = check_number("max_gamma", max_gamma, 1, 1e6, strict=True)
        if max_drift is not None:
            check_number("max_drift", max_drift, 0, strict=True)
        study = self._complete("sensitivity")
        return self._announced(
            SensitivityResults(
                self, study, Sensitivity(study, alpha, max_gamma, max_drift, execution)
            )
        )

    def test_homogeneity(self, method: str = "wald", *, trim: float = 0.01) -> HomogeneityResults:
        """Test that the cohort's observed conditional effect equals the trial's.

        Parameters
        ----------
        method : {"wald", "score"}, default "wald"
            Test the drift terms' coefficients in a regression of the doubly robust gap, or
            test E[d² + d] = 0 as in section 6.2 of the paper.
        trim : float, default 0.01
            Leave out rows with less than this probability of some arm of some source.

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
        study = self._complete("test_homogeneity")
        return self._announced(
            HomogeneityResults(self, study, method, trim, *run_test(study, method, trim))
        )

    def diagnostics(self) -> DiagnosticsResults:
        """Check overlap, balance and effective sample sizes; no cohort outcome is needed.

        Returns
        -------
        DiagnosticsResults

        Warns
        -----
        OverlapWarning
            If overlap, or balance after weighting, is poor.
        """
        return self._announced(DiagnosticsResults(self, self._study, Diagnostics(self._study)))

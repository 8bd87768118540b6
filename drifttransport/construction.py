"""Building a model, from a formula or from arrays."""

from collections.abc import Mapping
from typing import Any, TypeVar

import pandas as pd

from ._utils.checks import check_flag
from .data.arrays import name_arrays
from .data.moments import Moments
from .data.roles import ModelOptions
from .data.sieve import Sieve
from .estimation.recipe import Recipe
from .estimation.setup import check_cohort_is_people
from .exceptions import DataError
from .formula.frames import as_frame, mark_sources
from .formula.parsing import split_formula
from .formula.scope import capture
from .nuisance.learners import Learners

M = TypeVar("M", bound="Model")
_SOURCE = "(source)"


class Model:
    """The data and options of a `DriftTransport`, which adds the methods that fit it."""

    formula: str | None = None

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
        population: str = "cohort",
        learner: str | Learners = "linear",
        trial_propensity: Any = None,
        split: str | int = "auto",
        n_rep: int = 1,
        clip: float | str = "auto",
        sieve: Sieve | None = None,
        weights: Any = None,
        groups: Any = None,
        strata: Any = None,
        missing: str = "drop",
        n_imputations: int = 20,
        event: Any = None,
        horizon: float | None = None,
        survival: str = "risk",
        censoring: str = "augmented",
        cause: Any = None,
        censored: Any = None,
        random_state: Any = None,
    ) -> None:
        intercept = check_flag("drift_intercept", drift_intercept)
        parts, frame, source, array_names = name_arrays(
            endog,
            treatment,
            exog,
            source,
            exog_drift,
            drift_intercept=intercept,
            others=[weights, groups, strata, trial_propensity],
            event=event,
        )
        options = ModelOptions.among(locals())
        self._recipe, self._study = Recipe.build(
            parts, [frame], {}, options, n_rep=n_rep, array_names=array_names
        )

    @classmethod
    def from_formula(
        cls: type[M],
        formula: str,
        data: Any,
        source: Any = None,
        *,
        target: Any = None,
        trial: Any = None,
        treated: Any = None,
        control: Any = None,
        population: str = "cohort",
        cohort_only: str | None = None,
        trial_only: str | None = None,
        trials: str | None = None,
        learner: str | Learners = "linear",
        trial_propensity: Any = None,
        split: str | int = "auto",
        n_rep: int = 1,
        clip: float | str = "auto",
        sieve: Sieve | None = None,
        weights: Any = None,
        groups: Any = None,
        strata: Any = None,
        missing: str = "drop",
        n_imputations: int = 20,
        horizon: float | None = None,
        survival: str = "risk",
        censoring: str = "augmented",
        cause: Any = None,
        censored: Any = None,
        subset: Any = None,
        labels: Mapping[str, str] | None = None,
        value_labels: Mapping[str, Mapping[Any, str]] | None = None,
        eval_env: Any = None,
        random_state: Any = None,
    ) -> M:
        """Build a model from a formula and data.

        Parameters
        ----------
        formula : str
            ``outcome ~ treatment | covariates [| drift terms]``; each part is patsy. The drift
            terms default to the covariates, with an intercept unless ``0 +`` removes it.
            The outcome may be arithmetic, ``Surv(time, event)`` or, for `diagnostics`, left out.
        data : frame or dict, or a list of them
            Both sources stacked or, with ``target``, the trial. It is never changed. A list holds
            completed frames from your own multiple imputation, whose results are pooled. So does
            one frame in which mice, SAS, Stata or SPSS has stacked and numbered them.
        source : str
            The column of stacked data that tells the sources apart.
        target : frame, dict or Moments, optional
            The cohort, in place of ``source``: its rows, or its published summaries.
        trial, treated : scalar, optional
            The value that marks the trial, and treatment. Needed unless the column is 0/1
            or boolean.
        control : scalar, optional
            With ``treated``, picks two arms of a treatment that has more. The other rows are
            left out of both sources, and counted.
        population : {"cohort", "treated", "untreated", "trial", "both"}, default "cohort"
            Whose effect is wanted: the cohort's, that of its treated or untreated rows, the
            trial's, or that of both sources' rows together. With ``"trial"``, a cohort that is
            all controls gives external controls, and the trial may have a single arm.
        cohort_only, trial_only : str, optional
            Patsy terms measured in that source alone. The cohort's enter its propensity and
            outcome models, so that Γ is what remains after them. The trial's enter its own, for
            precision. δ must cover any difference between the sources in either.
        trials : str, optional
            The column that tells stacked trials apart. Each has its own allocation ratio and
            level of the outcome.
        learner : {"linear", "forest", "lightgbm-forest"} or Learners, default "linear"
            What fits the nuisances. Both forests have 350 trees of depth 5, and leaves of 15;
            LightGBM's is much faster, and needs the ``lightgbm`` extra.
        trial_propensity : float or str, optional
            The trial's known probability of treatment, or its column; otherwise estimated.
            One that the analysed rows contradict is replaced, with a warning.
        split : {"auto", "none", "holdout"} or int, default "auto"
            No splitting, the paper's holdout, or a number of cross-fitting folds. Auto is
            none for linear learners and 5 otherwise.
        n_rep : int, default 1
            Repeat the split, and any cross-validation, this many times. Estimates are averaged,
            and their errors include the variance between the splits.
        clip : "auto" or float, default "auto"
            Estimated probabilities are clipped to [clip, 1 - clip]. Auto is 0.01, and less on
            a side whose share is under a tenth: a small trial, or a rare treatment.
        sieve : Sieve, optional
            A spline drift over the drift terms.
        weights : str, optional
            The column of sampling weights. Each source's are scaled to average one, so their
            units do not matter.
        groups : str, optional
            The column of clusters, for errors, bootstrap draws and folds.
        strata : str, optional
            The column of a survey's strata, within which the labels of ``groups`` are read.
            It, ``weights`` and ``groups`` may each be empty in one source.
        missing : {"drop", "raise", "weight", "impute"}, default "drop"
            What to do with incomplete rows. Dropped rows are counted in every summary.
            ``"weight"`` keeps rows that lack only the outcome, and weights for their dropout.
            ``"impute"`` does so too, and imputes covariates within each source and arm.
        n_imputations : int, default 20
            The number of imputations, up to 1,000, whose results are pooled by Rubin's rules.
        horizon : float, optional
            The time at which a ``Surv`` outcome is read, in the units of its times.
        survival : {"risk", "rmst"}, default "risk"
            The risk of the event by the horizon, or the mean time free of it up to then.
        censoring : {"augmented", "km", "cox"}, default "augmented"
            Augmented joins Cox models of censoring and of the event, and is right if either is.
            The others only weight: by Kaplan–Meier in each source and arm, or by a Cox model.
        cause : scalar, optional
            The event of interest, where others compete with it. The risk is then its cumulative
            incidence, and ``survival="rmst"`` gives the mean time lost to it.
        censored : scalar, optional
            The value of the event that marks censoring, if it is not 0.
        subset : array_like or callable, optional
            The rows of stacked data to use: a boolean per row, or index labels. A function such
            as ``lambda d: d["age"] < 65`` gets the stacked frame, and works with ``target`` too.
            With imputation, it gets each completed frame.
        labels : mapping, optional
            Text to print for columns or terms, as in ``{"age": "Age, years"}``. Frames keep the
            columns' own names.
        value_labels : mapping, optional
            Text for a column's values, as in ``{"treat": {0: "Placebo", 1: "Aspirin"}}``.
        eval_env : int, dict or patsy.EvalEnvironment, optional
            Where the formula's other names are found; by default in the caller's scope.
        random_state : int or numpy generator, optional
            Seeds the folds, the learners, the imputations and the bootstrap.

        Returns
        -------
        DriftTransport

        Raises
        ------
        FormulaError, DataError
            Both are ``ValueError``, and name the term or column and the remedy.

        Examples
        --------
        >>> data = dt.datasets.load_hiv().data  # simulated
        >>> dt.DriftTransport.from_formula("cd4 ~ treat | age + cd4base", data, "in_trial")
        <DriftTransport: cd4 ~ treat | age + cd4base; 367 trial and 429 cohort rows>
        """
        parts = split_formula(formula)
        frames = _frames(data, "data")
        if (source is None) == (target is None):
            raise ValueError(
                "Give either source=, the column that marks the trial in stacked data, or "
                "target=, the cohort's frame, but not both."
            )
        if target is not None:
            if trial is not None or not (subset is None or callable(subset)):
                raise ValueError(
                    "trial= and subset= are for stacked data. With target=, data is the trial; "
                    "select the rows of each frame beforehand, or give subset= a function."
                )
            if not isinstance(target, Moments):
                cohorts = _frames(target, "target")
                check_cohort_is_people(cohorts[0].index)
                frames, source = _stacked(frames, cohorts)
        model = cls.__new__(cls)
        model.formula = formula
        options = ModelOptions.among(locals())
        namespace = capture(eval_env, depth=1)
        model._recipe, model._study = Recipe.build(parts, frames, namespace, options, n_rep=n_rep)
        return model

    def __repr__(self) -> str:
        design = self._study.design
        sample = design.sample
        covariates = design.features["covariates"].terms.label
        formula = self.formula or f"{self.endog_names} ~ {design.names.treatment} | {covariates}"
        sizes = f"{sample.n_trial:,} trial and {sample.n_cohort:,} cohort rows"
        return f"<DriftTransport: {formula}; {sizes}>"

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._study.design.outcome.name

    @property
    def nobs(self) -> int:
        """The number of rows kept, over both sources."""
        return self._study.design.sample.nobs

    @property
    def drift_names(self) -> list[str]:
        """The columns of the drift basis."""
        return self._study.bases[0].names


def _frames(data: Any, name: str) -> list[pd.DataFrame]:
    several = isinstance(data, list | tuple) and len(data) > 0
    return [as_frame(frame, name) for frame in (data if several else [data])]


def _stacked(
    trials: list[pd.DataFrame], cohorts: list[pd.DataFrame]
) -> tuple[list[pd.DataFrame], str]:
    """Each trial above its cohort, and the source's column. One frame serves every imputation."""
    count = max(len(trials), len(cohorts))
    if {len(trials), len(cohorts)} - {1, count}:
        raise DataError(
            f"data has {len(trials)} frames and target {len(cohorts)}. Give as many of each."
        )
    pairs = [mark_sources(trials[i % len(trials)], cohorts[i % len(cohorts)]) for i in range(count)]
    for frame, in_trial in pairs:
        frame[_SOURCE] = in_trial
    return [frame for frame, _ in pairs], _SOURCE

"""Get weights to every part of an estimator that must see them.

scikit-learn's metadata routing does this only on request, and only for some estimators and
versions. So fits run without it, and pipelines are taught to take ``sample_weight``, which
searches, stacks and votes hand on.
"""

from collections.abc import Mapping
from typing import Any

from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.feature_selection import RFE
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from .parts import is_search, parts


class WeightedPipeline(Pipeline):
    """A pipeline that gives ``sample_weight`` to each step that takes it."""

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Any:
        if sample_weight is not None:
            params |= dict.fromkeys(_step_keywords(self), sample_weight)
        return super().fit(X, y, **params)


def unweighted_part(estimator: Any) -> Any:
    """The first part that predicts but cannot be given weights; None if there is none."""
    if not hasattr(estimator, "fit"):  # "drop", "passthrough", or None for a default
        return None
    if hasattr(estimator, "steps"):
        inner = [estimator.steps[-1][1]]
    elif is_search(estimator):
        inner = [estimator.estimator, *_candidates(estimator)]
    elif hasattr(type(estimator), "named_estimators"):  # a stack or a vote
        inner = [member for _, member in estimator.estimators]
        inner.append(getattr(estimator, "final_estimator", None))
    elif isinstance(estimator, TransformedTargetRegressor):
        inner = [estimator.regressor]
    elif type(estimator) is RFE:
        inner = [estimator.estimator]
    else:
        return None if has_fit_parameter(estimator, "sample_weight") else estimator
    for member in inner:
        part = unweighted_part(member)
        if part is not None:
            return part
    return None


def _candidates(search: Any) -> list[Any]:
    """The models that a search over a pipeline tries as its last step."""
    grids = getattr(search, "param_grid", None) or getattr(search, "param_distributions", [])
    last = search.estimator.steps[-1][0] if hasattr(search.estimator, "steps") else None
    grids = [grids] if isinstance(grids, Mapping) else grids
    return [candidate for grid in grids for candidate in grid.get(last, [])]


def taking_weights(estimator: Any) -> Any:
    """A clone whose pipelines take ``sample_weight``."""
    estimator = clone(estimator)
    for part in parts(estimator):
        if type(part) is Pipeline and unweighted_part(part) is None:
            part.__class__ = WeightedPipeline
    return estimator


def weight_keywords(estimator: Any) -> list[str]:
    """The arguments of ``fit`` that carry the weights."""
    if is_search(estimator):
        return weight_keywords(estimator.estimator)
    if hasattr(estimator, "steps") and not isinstance(estimator, WeightedPipeline):
        return _step_keywords(estimator)
    return ["sample_weight"]


def _step_keywords(pipeline: Any) -> list[str]:
    *transformers, (name, last) = pipeline.steps
    keywords = _transformer_keywords(transformers)
    return keywords + [f"{name}__{key}" for key in weight_keywords(last)]


def _transformer_keywords(steps: list[tuple[str, Any]]) -> list[str]:
    found = []
    for name, step in steps:
        if hasattr(step, "steps"):
            found += [f"{name}__{key}" for key in _transformer_keywords(step.steps)]
        elif hasattr(step, "fit") and has_fit_parameter(step, "sample_weight"):
            if _declines(step):
                continue
            found.append(f"{name}__sample_weight")
    return found


def _declines(step: Any) -> bool:
    """Whether the user called ``set_fit_request(sample_weight=False)``."""
    if not hasattr(step, "get_metadata_routing"):
        return False
    for_fit = getattr(step.get_metadata_routing(), "fit", None)
    requests = getattr(for_fit, "requests", {})
    return requests.get("sample_weight") is False

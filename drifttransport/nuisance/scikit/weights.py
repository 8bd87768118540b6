"""Get weights to every part of an estimator that must see them.

scikit-learn's metadata routing does this only on request, and only for some estimators and
versions. So fits run without it, and pipelines, column transformers and unions are taught to take
``sample_weight``, which searches, stacks and votes hand on.
"""

from collections.abc import Mapping
from typing import Any

from sklearn.base import BaseEstimator, clone
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.feature_selection import RFE
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils.validation import has_fit_parameter

from .parts import is_search, parts


class WeightedPipeline(Pipeline):
    """A pipeline that gives ``sample_weight`` to each step that takes it."""

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Any:
        if sample_weight is not None:
            params |= dict.fromkeys(_step_keywords(self), sample_weight)
        return super().fit(X, y, **params)


class _GivenWeights(BaseEstimator):
    """A transformer with the ``arguments`` that carry its weights, which its holder cannot pass."""

    def __init__(self, transformer: Any, arguments: dict[str, Any]) -> None:
        self.transformer = transformer
        self.arguments = arguments

    def fit(self, X: Any, y: Any = None) -> "_GivenWeights":
        self.fitted_ = self.transformer.fit(X, y, **self.arguments)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        if not hasattr(self.transformer, "fit_transform"):
            return self.fit(X, y).transform(X)
        self.fitted_ = self.transformer
        return self.transformer.fit_transform(X, y, **self.arguments)

    def transform(self, X: Any) -> Any:
        return self.transformer.transform(X)

    @property
    def get_feature_names_out(self) -> Any:
        return self.transformer.get_feature_names_out

    @property
    def set_output(self) -> Any:
        return self.transformer.set_output


def _given(transformer: Any, weights: Any) -> Any:
    keywords = _own_keywords(transformer)
    if weights is None or not keywords:
        return transformer
    return _GivenWeights(transformer, dict.fromkeys(keywords, weights))


class WeightedColumnTransformer(ColumnTransformer):
    """Gives ``sample_weight`` to each member that takes it. A clone is fitted only once."""

    transformers: list[Any]
    remainder: Any

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        self.fit_transform(X, y, sample_weight)
        return self

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        self.transformers = [
            (name, _given(member, sample_weight), columns)
            for name, member, columns in self.transformers
        ]
        self.remainder = _given(self.remainder, sample_weight)
        return super().fit_transform(X, y)


class WeightedFeatureUnion(FeatureUnion):
    """Gives ``sample_weight`` to each member that takes it. A clone is fitted only once."""

    transformer_list: list[Any]

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        self.fit_transform(X, y, sample_weight)
        return self

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        self.transformer_list = [
            (name, _given(member, sample_weight)) for name, member in self.transformer_list
        ]
        return super().fit_transform(X, y)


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
    """A clone whose pipelines, column transformers and unions take ``sample_weight``."""
    estimator = clone(estimator)
    for part in parts(estimator):
        if type(part) is Pipeline and unweighted_part(part) is None:
            part.__class__ = WeightedPipeline
        elif type(part) is ColumnTransformer:
            part.__class__ = WeightedColumnTransformer
        elif type(part) is FeatureUnion:
            part.__class__ = WeightedFeatureUnion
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
    return [f"{name}__{key}" for name, step in steps for key in _own_keywords(step)]


def _own_keywords(transformer: Any) -> list[str]:
    if hasattr(transformer, "steps"):
        return _transformer_keywords(transformer.steps)
    takes = hasattr(transformer, "fit") and has_fit_parameter(transformer, "sample_weight")
    return ["sample_weight"] if takes and not _declines(transformer) else []


def _declines(step: Any) -> bool:
    """Whether the user called ``set_fit_request(sample_weight=False)``."""
    if not hasattr(step, "get_metadata_routing"):
        return False
    routing = step.get_metadata_routing()
    own = getattr(routing, "_self_request", routing)  # a router's, since scikit-learn 1.10
    for_fit = getattr(own, "fit", None)
    requests = getattr(for_fit, "requests", {})
    return requests.get("sample_weight") is False

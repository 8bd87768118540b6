"""The paper's random forests in scikit-learn, and the leaves of any fitted one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor, RandomForestClassifier, RandomForestRegressor

from ..._utils.typing import Array, IntArray
from ..forests import DEPTH, LEAF, TREES, LeafMeans, leaf_means
from ..protocols import Predictor


class _NoCloning:
    """Makes each tree directly. Cloning a template for it takes half of a small forest's time."""

    def _make_estimator(self: Any, *, append: bool = True, random_state: Any = None) -> Any:
        settings = {name: getattr(self, name) for name in self.estimator_params}
        settings["random_state"] = random_state.randint(np.iinfo(np.int32).max)
        tree = type(self.estimator)(**settings)
        if append:
            self.estimators_.append(tree)
        return tree


class ForestRegressor(_NoCloning, RandomForestRegressor):
    pass


class ForestClassifier(_NoCloning, RandomForestClassifier):
    pass


def paper_forest(*, classifier: bool) -> Any:
    kind = ForestClassifier if classifier else ForestRegressor
    return kind(n_estimators=TREES, max_depth=DEPTH, min_samples_leaf=LEAF)


@dataclass(frozen=True, eq=False)
class _Forest:
    predictor: Predictor
    trees: list[Any]

    def predict(self, features: Array) -> Array:
        return self.predictor.predict(features)

    def smoother(
        self, training_features: Array, training_weights: Array, features: Array
    ) -> LeafMeans:
        """The map from a target on the training rows to its leaf means on ``features``."""
        width = max(tree.node_count for tree in self.trees)
        return leaf_means(self._leaves, width, training_features, training_weights, features)

    def _leaves(self, features: Array) -> IntArray:
        table = np.ascontiguousarray(features[:, 1:], dtype=np.float32)
        return np.array([tree.apply(table) for tree in self.trees])


def with_smoother(predictor: Predictor, estimator: Any) -> Predictor:
    """Add ``smoother`` to the predictor of a bare forest. A subclass may predict otherwise."""
    bare = (ForestRegressor, ForestClassifier, RandomForestRegressor, ExtraTreesRegressor)
    if type(estimator) not in bare:
        return predictor
    return _Forest(predictor, [tree.tree_ for tree in estimator.estimators_])

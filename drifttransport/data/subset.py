"""Read ``subset=``, and say why it leaves a source with no rows."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._utils.text import listing
from .._utils.typing import Mask
from ..exceptions import DataError
from ..formula.frames import COPY_ON_WRITE, as_vector
from ..source import Source


def _called(subset: Any, frame: pd.DataFrame) -> Any:
    """What a function gives for a copy of the frame, as in pandas' ``loc``."""
    return subset(frame.copy(deep=not COPY_ON_WRITE))


def columns_read(frame: pd.DataFrame, subset: Any, names: Iterable[Any]) -> list[Any]:
    """Those of the named columns that a ``subset`` function cannot do without."""
    if not callable(subset):
        return []
    read = []
    for name in names:
        try:
            _called(subset, frame.drop(columns=name))
        except (AttributeError, KeyError, NameError):
            read.append(name)
        except (TypeError, ValueError):  # it fails anyway, and not for want of this column
            continue
    return read


def _for_gaps(name: Any) -> str:
    return (
        f"Fill in {name!r} there, or say what a gap means, as in "
        f"lambda d: d[{name!r}].isna() | (<your rule>)."
    )


def _evaluated(frame: pd.DataFrame, subset: Any) -> Any:
    try:
        return _called(subset, frame)
    except TypeError as error:
        gappy = columns_read(frame, subset, frame.columns[frame.isna().any().to_numpy()])
        if not gappy:
            raise
        raise DataError(
            f"subset= fails ({error}), and reads {listing(gappy)}, which some rows lack. Compare "
            f"it with a value, as in d[{gappy[0]!r}] == 0, and add | d[{gappy[0]!r}].isna() to "
            "keep those rows."
        ) from error


def _labelled_rows(frame: pd.DataFrame, labels: Any) -> Mask:
    unknown = [label for label in labels if label not in frame.index]
    if unknown or len(set(labels)) < len(labels):
        problem = f"labels not in the index: {listing(unknown)}" if unknown else "repeated labels"
        raise DataError(
            f"subset has {problem}. Pass a boolean per row instead, such as d['flag'] == 1."
        )
    if frame.index.dtype.kind in "iu":  # isin may compare integers of two dtypes as floats
        labels = pd.Index(labels, frame.index.dtype)
    return np.asarray(frame.index.isin(labels))


def subset_mask(frame: pd.DataFrame, subset: Any) -> Mask:
    """Read ``subset``: a boolean per row, index labels, or a function that gives either."""
    if subset is None:
        return np.ones(len(frame), dtype=bool)
    if callable(subset):
        subset = _evaluated(frame, subset)
    if isinstance(subset, str) or not np.iterable(subset):
        raise DataError(
            "subset must be a boolean per row, index labels, or a function such as "
            f"lambda d: d['age'] <= 70; got {subset!r}."
        )
    if getattr(getattr(subset, "dtype", None), "kind", "") != "b":
        values = list(subset)
        if pd.api.types.infer_dtype(pd.Series(values).dropna()) != "boolean":
            return _labelled_rows(frame, values)
    flags = as_vector(frame, subset, "subset").astype("boolean")
    return flags.fillna(value=False).to_numpy(bool)


def emptied_source(frame: pd.DataFrame, subset: Any, source: Source, rows: Mask) -> DataError:
    """The error for a ``subset`` that keeps none of a source's ``rows``."""
    said = f"subset= keeps none of the {source}'s {int(rows.sum()):,} rows"
    blank = frame.columns[frame.loc[rows].isna().all().to_numpy()]
    lacking = columns_read(frame, subset, blank)
    if lacking:
        return DataError(
            f"{said}, since it reads {listing(lacking)}, which the {source} lacks. "
            + _for_gaps(lacking[0])
        )
    return DataError(f"{said}. It applies to both sources: make it true for the rows to keep.")

"""Reading pandas objects by their labels, beside an operator that has labels too.

Two sets of labels must be the same, in any order; a label also matches its text, as 7 does "7".
Otherwise they are rejected, with two exceptions in which entries are matched by position: the data
is just numbered 0, 1, 2, ...; or the operator is, and none of the data's labels is an integer.
"""

import numbers
import reprlib
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from .arrays import as_array, is_from, is_pandas
from .types import Array, Unchecked

Labels = Sequence[Hashable]
"""The name of each entry of a vector; a range if the entries are only numbered."""


def is_frame(value: object) -> bool:
    return is_from("pandas", "DataFrame", value)


def listed(index: Unchecked) -> Labels:
    """Return the labels of a pandas index, as a range if they are 0, 1, 2, ..."""
    if index.dtype.kind in "iu" and np.array_equal(index.to_numpy(), np.arange(len(index))):
        return range(len(index))
    return tuple(index.tolist())


def series_labels(values: Unchecked) -> Labels | None:
    """Return the labels of a pandas Series, and None for anything else."""
    return listed(values.index) if is_from("pandas", "Series", values) else None


def matching(given: Labels, wanted: Labels) -> list[int] | slice | None:
    """Return the position of each `wanted` label among the `given`, or None if the sets differ.

    If the order is the same already, the result is `slice(None)`.
    """
    if len(given) != len(wanted):
        return None
    if given == wanted or tuple(given) == tuple(wanted):
        return slice(None)
    for key in (lambda label: label, str):
        places = {key(label): place for place, label in enumerate(given)}
        order = [places.pop(key(label), -1) for label in wanted]
        if -1 not in order:
            return order
    return None


def order_of(
    given: Labels, wanted: Labels, subject: str, other: str = "those of the operator"
) -> list[int] | slice:
    """Return the index that puts data with the `given` labels in the `wanted` order.

    If they cannot be matched, raise a ValueError that calls the two sides `subject` and `other`.
    """
    if (order := matching(given, wanted)) is not None:
        return order
    if isinstance(given, range) or (
        isinstance(wanted, range) and not any(isinstance(x, numbers.Integral) for x in given)
    ):
        return slice(None)
    counts, known = Counter(given), Counter(wanted)
    faults = {
        "missing": [label for label in known if label not in counts],
        "extra": [label for label in counts if label not in known],
        "duplicate": [label for label, count in (counts | known).items() if count > 1],
    }
    details = "; ".join(f"{kind} {reprlib.repr(names)}" for kind, names in faults.items() if names)
    raise ValueError(
        f"the labels of {subject} do not match {other}: {details}. Make them the same, as with"
        " .reindex(labels, fill_value=0), or pass .to_numpy() to go by position"
    )


def aligned(values: Unchecked, labels: Labels | None, name: str) -> Unchecked:
    """Put the rows of a Series or DataFrame in the order of `labels`; leave all else as it is."""
    if labels is not None and is_from("xarray", "DataArray", values) and values.ndim in (1, 2):
        values = values.to_pandas() if values.dims[0] in values.indexes else values
    if labels is None or not is_pandas(values):
        return values
    return values.iloc[order_of(listed(values.index), labels, name)]


def labelled_array(
    values: Unchecked, name: str, labels: Labels | None, inside: NDArray[np.bool_] | None = None
) -> Array:
    """Return `as_array` of values on an operator's unknowns, after aligning them to `labels`."""
    return as_array(aligned(values, labels, name), name, inside)


def square_array(values: Unchecked, name: str, labels: Labels | None = None) -> Array:
    """Return a matrix as an array.

    A square DataFrame has both axes put in the order of `labels`, or by default in that of its
    index.
    """
    array = as_array(values, name)
    if not is_frame(values) or (names := labels_of(values, name)) is None:
        return array
    array = array[:, _column_order(values, name)]
    order = order_of(names, names if labels is None else labels, name)
    return array[order][:, order]


def _column_order(frame: Unchecked, name: str) -> list[int] | slice:
    """Return the index that puts a square DataFrame's columns in the order of its rows."""
    return order_of(
        listed(frame.columns), listed(frame.index), f"the columns of {name}", "its index"
    )


def labels_of(A: Unchecked, name: str = "A") -> Labels | None:
    """Return the labels of whatever a user gives as an operator, or None if it has none."""
    if not is_frame(A):
        return getattr(A, "_entry_labels", None)
    if A.shape[0] != A.shape[1]:
        return None
    _column_order(A, name)  # This raises now, so that the error names A and not the vector.
    rows, columns = listed(A.index), listed(A.columns)
    return columns if isinstance(rows, range) and matching(columns, rows) is None else rows


def shared_labels(operators: Iterable[object]) -> Labels | None:
    """Return the labels of operators that act on the same vectors, preferring names to numbers."""
    label_sets = [labels for labels in map(labels_of, operators) if labels is not None]
    named = [labels for labels in label_sets if not isinstance(labels, range)]
    if any(isinstance(matching(labels, named[0]), list) for labels in named[1:]):
        raise ValueError(
            "the operators have the same labels in different orders, so their entries do not"
            " correspond. Build them in one order, as with frame.loc[labels, labels]"
        )
    return next(iter(named or label_sets), None)

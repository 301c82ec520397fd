"""The JSON form of values that JSON lacks, for snippets and host functions alike.

The binary puts this text in place of the lines that import it. It must need only the standard library of Python 3.9.
"""

import base64
import dataclasses
import datetime
import decimal
import enum
import sys
from collections.abc import Iterable, Mapping
from typing import Any


def natural(value: Any) -> Any:
    """One step towards a value that JSON has a form for."""
    if isinstance(value, (set, frozenset)):
        try:
            return sorted(value)
        except TypeError:
            return list(value)
    if isinstance(value, (datetime.date, datetime.time)):
        return None if value != value else value.isoformat()  # pandas.NaT differs from itself
    if isinstance(value, decimal.Decimal):
        if not value.is_finite():
            return None
        if value.as_tuple().exponent == 0:
            return int(value)
        return float(value) if decimal.Decimal(repr(float(value))) == value else str(value)
    if isinstance(value, (bytes, bytearray, memoryview)):
        try:
            return bytes(value).decode()
        except UnicodeDecodeError:
            return base64.b64encode(value).decode()
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, BaseException):
        return f"{type(value).__name__}: {value}"
    if isinstance(value, type):
        return repr(value)
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if pandas := sys.modules.get("pandas"):
        if isinstance(value, pandas.DataFrame):
            return _records(value, pandas)
        if isinstance(value, pandas.Series):
            return _labelled(value, pandas)
        if value is pandas.NA:
            return None
    if type(value).__module__ == "numpy" and hasattr(value, "tolist"):
        return (value.astype("datetime64[us]") if value.dtype.kind == "M" else value).tolist()
    for method in ("model_dump", "tolist", "to_dicts"):
        if hasattr(type(value), method):
            return getattr(value, method)()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Iterable) and not hasattr(type(value), "read"):
        return list(value)
    return str(value)


def _labelled(series: Any, pandas: Any) -> Any:
    index = series.index
    if isinstance(index, pandas.RangeIndex) and index.name is None and series.name not in ("count", "proportion"):
        return series.tolist()
    return series.to_dict() if index.is_unique else _records(series.to_frame(), pandas)


def _records(frame: Any, pandas: Any) -> Any:
    # The keys of a group-by are data; row numbers are not.
    index = frame.index
    if any(name is not None for name in index.names) or not pandas.api.types.is_integer_dtype(index):
        is_copied = index.nlevels == 1 and index.name in list(frame) and list(frame[index.name]) == list(index)
        frame = frame.reset_index(drop=is_copied, allow_duplicates=True)
    if not frame.columns.is_unique:
        names = list(frame.columns)
        counted = [(name, names[:at].count(name)) for at, name in enumerate(names)]
        frame = frame.set_axis([f"{name}.{earlier}" if earlier else name for name, earlier in counted], axis=1)
    return frame.to_dict("records")

"""Datasets in the JSON format of the LEAF benchmark."""

import json
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fl_helpers.datasets.dataset import Dataset, make_dataset
from fl_helpers.files.text import InputError, InputWarning, read_text

MAX_BYTES = 2_000_000_000


def read_leaf(train: list[Path], test: list[Path], name: str, encoding: str | None) -> Dataset:
    """Merge the files in order. A user in several files holds its samples from all of them."""
    x, y, users, counts = _merged(train, encoding)
    test_x, test_y = _merged(test, encoding)[:2] if test else (None, None)
    codes, devices = pd.factorize(np.array(users, dtype=object))
    data = make_dataset(x, y, np.repeat(codes, counts), test_x=test_x, test_y=test_y, name=name)
    return replace(data, devices=tuple(devices))


def _merged(
    paths: list[Path], encoding: str | None
) -> tuple[np.ndarray, list[Any], list[str], list[int]]:
    features: list[np.ndarray] = []
    labels, users, empty = [], [], []
    for path in paths:
        for user, x, y in _users(path, encoding):
            if not len(y):
                empty.append(user)
                continue
            if features and x.shape[1:] != features[0].shape[1:]:
                shapes = f"{x.shape[1:]}, but earlier ones have {features[0].shape[1:]}"
                raise InputError(path, f"the samples of user {user!r} have shape {shapes}")
            features.append(x)
            labels += y
            users.append(user)
    if not users:
        raise InputError(paths[0], "there are no samples")
    if empty:
        message = (
            f"{paths[0]}: {len(empty)} users with no samples are left out, such as {empty[0]!r}."
        )
        warnings.warn(message, InputWarning, stacklevel=4)
    return np.concatenate(features), labels, users, [len(x) for x in features]


def _users(path: Path, encoding: str | None) -> Iterator[tuple[str, np.ndarray, list[Any]]]:
    content = _load(path, encoding)
    records = content.get("user_data")
    if not isinstance(records, dict):
        raise InputError(path, "a LEAF file needs 'user_data', with 'x' and 'y' for each user")
    listed = content.get("users", list(records))
    users = [str(user) for user in listed] if isinstance(listed, list) else []
    if sorted(users) != sorted(records):
        odd = sorted(set(users) ^ set(records)) or [u for u in records if users.count(u) > 1]
        raise InputError(path, f"'users' must list each user of 'user_data' once: see {odd[0]!r}")
    counts = content.get("num_samples")
    if counts is not None and (not isinstance(counts, list) or len(counts) != len(users)):
        raise InputError(
            path, f"'num_samples' must hold a count for each of the {len(users)} users"
        )
    for position, user in enumerate(users):
        record = records[user] if isinstance(records[user], dict) else {}
        x, y = record.get("x"), record.get("y")
        if problem := _problem(x, y, None if counts is None else counts[position]):
            raise InputError(path, f"user {user!r}: {problem}")
        yield user, np.asarray(x), list(record["y"])


def _problem(x: Any, y: Any, count: Any) -> str | None:
    if not isinstance(x, np.ndarray):
        return (
            "'x' must be a list of equally long lists of numbers. "
            "Text must be encoded as numbers first"
        )
    if not isinstance(y, list) or len(y) != len(x):
        return f"'y' must be a list with a label for each of the {len(x)} samples in 'x'"
    if count is not None and str(count).removesuffix(".0") != str(len(y)):
        return f"'num_samples' says {count}, but there are {len(y)}"
    if not np.isfinite(x).all():
        return f"x[{np.argwhere(~np.isfinite(x))[0, 0]}] holds a value that is missing or too large"
    for row, label in enumerate(y):
        if not isinstance(label, int | float | str) or label != label:
            return f"y[{row}] must be a number or a string, got {label!r:.40}"
    return None


def _load(path: Path, encoding: str | None) -> dict[str, Any]:
    def compact(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        """Turn each user's `x` into an array as soon as it is parsed, which bounds the memory."""
        record = dict(pairs)
        if len(record) < len(pairs):
            keys = pd.Index([key for key, _ in pairs])
            raise InputError(path, f"the key {keys[keys.duplicated()][0]!r} appears twice")
        # A field holds a list, or is user_data. Any other key is a user's name: keep its case.
        record = {
            key.strip().lower()
            if isinstance(value, list) or key.lower() == "user_data"
            else key: value
            for key, value in pairs
        }
        try:
            if isinstance(record.get("x"), list):
                with np.errstate(over="ignore"):
                    record["x"] = np.array(record["x"], dtype=np.float32)
        except (TypeError, ValueError, OverflowError):
            pass  # reported later, with the user's name
        return record

    try:
        content = json.loads(read_text(path, MAX_BYTES, encoding), object_pairs_hook=compact)
    except json.JSONDecodeError as error:
        raise InputError(
            path, f"this is not valid JSON ({error.msg})", error.lineno, error.colno
        ) from None
    except RecursionError:
        raise InputError(path, "the JSON is nested too deeply") from None
    return content if isinstance(content, dict) else {}

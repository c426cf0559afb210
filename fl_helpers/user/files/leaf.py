"""Datasets in the JSON format of the LEAF benchmark."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fl_helpers.datasets.dataset import Reading
from fl_helpers.messages import InputError, listed, warn
from fl_helpers.user.files.contents import MISSING_ADVICE, Contents, Options
from fl_helpers.user.files.decoding import read_text
from fl_helpers.user.files.names import part_of

MAX_BYTES = 2_000_000_000


def read_leaf(train: list[Path], test: list[Path], options: Options) -> Contents:
    """Merge the files in order. A user in several files holds its samples from all of them."""
    x, y, users = _merged(train, options)
    held = _merged(test, options) if test else (None, None, None)
    reading = Reading("y", ("x",), "users")
    if test:
        reading = reading.noting(f"test samples from {listed((file.name for file in test), 3)}")
    return Contents(reading, x, y, users, *held)


def _merged(paths: list[Path], options: Options) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The samples, their labels and their users."""
    features: list[np.ndarray] = []
    labels, users, empty = [], [], []
    for path in paths:
        for user, x, y in _users(path, options):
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
        warn(f"{paths[0]}: {len(empty)} users with no samples are left out, such as {empty[0]!r}.")
    owners = np.repeat(np.array(users, dtype=object), [len(x) for x in features])
    return np.concatenate(features), np.array(labels), owners


def _users(path: Path, options: Options) -> Iterator[tuple[str, np.ndarray, list[Any]]]:
    content = _load(path, options.encoding)
    records = content.get("user_data")
    if not isinstance(records, dict):
        raise InputError(path, "a LEAF file needs 'user_data', with 'x' and 'y' for each user")
    order = content.get("users", list(records))
    users = [str(user) for user in order] if isinstance(order, list) else []
    if sorted(users) != sorted(records):
        odd = sorted(set(users) ^ set(records)) or [u for u in records if users.count(u) > 1]
        raise InputError(path, f"'users' must list each user of 'user_data' once: see {odd[0]!r}")
    counts = content.get("num_samples")
    if counts is not None and (not isinstance(counts, list) or len(counts) != len(users)):
        raise InputError(
            path, f"'num_samples' must hold a count for each of the {len(users)} users"
        )
    unused = {key for key in content if part_of(key)}
    for position, user in enumerate(users):
        record = records[user] if isinstance(records[user], dict) else {}
        x, y = record.get("x"), record.get("y")
        if isinstance(y, list):
            y = [label[0] if isinstance(label, list) and len(label) == 1 else label for label in y]
        if problem := _problem(x, y, None if counts is None else counts[position], options):
            raise InputError(path, f"user {user!r}: {problem}")
        unused |= record.keys() - {"x", "y"}
        yield user, np.asarray(x), list(y or ())
    if unused:
        warn(
            f"{path}: {listed(sorted(unused))} is left out. Only each user's 'x' and 'y' are read."
        )


def _problem(x: Any, y: Any, count: Any, options: Options) -> str | None:
    if not isinstance(x, np.ndarray):
        return (
            "'x' must be a list of equally long lists of numbers. "
            "Text must be encoded as numbers first"
        )
    if not isinstance(y, list) or len(y) != len(x):
        return f"'y' must be a list with a label for each of the {len(x)} samples in 'x'"
    if count is not None and str(count).removesuffix(".0") != str(len(y)):
        return f"'num_samples' says {count}, but there are {len(y)}"
    if np.isinf(x).any():
        return f"x[{np.argwhere(np.isinf(x))[0, 0]}] holds a value that is too large"
    if options.missing is None and np.isnan(x).any():
        return f"x[{np.argwhere(np.isnan(x))[0, 0]}] has a gap. {MISSING_ADVICE}"
    for row, label in enumerate(y):
        if options.task == "regression":
            amounts = label if isinstance(label, list) else [label]
            if not all(isinstance(a, int | float) and a == a for a in amounts):
                return f"y[{row}] must be a number or a list of numbers, got {label!r:.40}"
        elif not isinstance(label, int | float | str) or label != label:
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

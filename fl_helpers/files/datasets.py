"""`read_dataset`: picks the reader for a file or folder."""

import errno
import os
from collections.abc import Sequence
from pathlib import Path

from fl_helpers.datasets.dataset import Dataset
from fl_helpers.files.arrays import read_idx_folder, read_npz
from fl_helpers.files.leaf import read_leaf
from fl_helpers.files.samples import read_samples
from fl_helpers.files.text import InputError


def read_dataset(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    features: Sequence[str] | None = None,
) -> Dataset:
    """Read LEAF JSON (a file or a folder), a CSV of samples, an .npz, or a folder of IDX files.

    `decimal` and `features` are for a CSV: its decimal mark, and the columns to use as features.
    """
    source = Path(path).expanduser()
    if not source.exists():
        raise FileNotFoundError(errno.ENOENT, "No such file or folder", str(source))
    try:
        if source.is_dir():
            return _read_folder(source, encoding)
        if source.suffix.lower() == ".json":
            return read_leaf([source], [], source.stem, encoding)
        if source.suffix.lower() == ".npz":
            return read_npz(source)
        return read_samples(
            source, encoding, decimal, [features] if isinstance(features, str) else features
        )
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            *([error] if str(source) in str(error) else [source, str(error)])
        ) from None


def _read_folder(folder: Path, encoding: str | None) -> Dataset:
    entries = _visible(folder)
    parts = {entry.name.lower(): entry for entry in entries if entry.is_dir()}
    if "train" not in parts and any("idx" in entry.name.lower() for entry in entries):
        return read_idx_folder(folder, [entry for entry in entries if entry.is_file()])
    if "train" in parts:
        train, test = _json(parts["train"]), _json(parts["test"]) if "test" in parts else []
    else:
        test = [file for file in _json(folder) if file.stem.lower() == "test"]
        train = [file for file in _json(folder) if file not in test]
    if not train:
        raise InputError(folder, "found neither LEAF .json files, here or in train/, nor IDX files")
    return read_leaf(train, test, folder.resolve().name, encoding)


def _visible(folder: Path) -> list[Path]:
    return sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))


def _json(folder: Path) -> list[Path]:
    return [entry for entry in _visible(folder) if entry.suffix.lower() == ".json"]

"""`read_dataset`: picks the reader for a file, several files, a folder or a DataFrame."""

import errno
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from fl_helpers.datasets.dataset import Dataset
from fl_helpers.datasets.idx import is_idx
from fl_helpers.messages import InputError, warn
from fl_helpers.user.files.arrays import read_idx_folder, read_npz
from fl_helpers.user.files.contents import Contents, Options, Scale, finish
from fl_helpers.user.files.folders import leaf_files, visible
from fl_helpers.user.files.leaf import read_leaf
from fl_helpers.user.files.samples import read_samples
from fl_helpers.user.files.sites import SUFFIXES, site_files
from fl_helpers.user.files.table import Column, column_list


def read_dataset(
    path: str | os.PathLike[str] | Iterable[str | os.PathLike[str]] | pd.DataFrame,
    *,
    label: Column | None = None,
    device: Column | None = None,
    features: Iterable[Column] | None = None,
    scale: Scale = None,
    missing: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Dataset:
    """Read a CSV or DataFrame of samples, LEAF JSON, an .npz, or a folder of IDX files.

    A folder or a list of CSV files gives one device for each file, named after it.
    Print the result to see what was understood. A warning names the argument that settles it.

    label, device, features: columns, by name or by position from 0, or arrays of an .npz.
        `device=False` reads no devices. Text that `features` names is one-hot encoded.
    scale: "standard" (or True), "minmax", a number to divide by, or False to keep the values.
    missing: "drop" leaves out samples with gaps, and "mean" or "median" fills the gaps.
        Scaling, filling and encoding learn from the training samples alone.
    header, encoding, decimal: whether a CSV has a header, its encoding, and its decimal mark.
    """
    columns = None if features is None else column_list(features)
    options = Options(label, device, columns, scale, missing, header, encoding, decimal)
    source: Path | list[Path] | pd.DataFrame
    if isinstance(path, pd.DataFrame):
        source, place, name = path, "the DataFrame", "data"
    elif isinstance(path, str | os.PathLike):
        source = _existing(path)
        place, name = str(source), source.resolve().name if source.is_dir() else source.stem
    else:
        source, place, name = _files(path), "the list of files", "data"
    try:
        contents = _contents(source, options)
        if device is False:
            contents = replace(
                contents, device=None, reading=replace(contents.reading, device=None)
            )
        return finish(contents, place, name, options)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(*([error] if place in str(error) else [place, str(error)])) from None


def _existing(path: str | os.PathLike[str]) -> Path:
    if not (found := Path(path).expanduser()).exists():
        raise FileNotFoundError(errno.ENOENT, "No such file or folder", str(found))
    return found


def _files(paths: Iterable[str | os.PathLike[str]]) -> list[Path]:
    items = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, Mapping) else []
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        raise ValueError(
            f"expected a path, a list of paths or a DataFrame, got {paths!r:.60}. To join a "
            "DataFrame for each device, use pd.concat({name: table, ...}, names=['device', None])"
        )
    files = [_existing(item) for item in items]
    return files if isinstance(paths, Sequence) else sorted(files)  # a glob has no fixed order


def _contents(source: Path | list[Path] | pd.DataFrame, options: Options) -> Contents:
    if not isinstance(source, Path):
        return read_samples(source, options)
    if source.is_dir():
        return _read_folder(source, options)
    if source.suffix.lower() == ".json":
        _no_columns(source, options)
        return read_leaf([source], [], options)
    if source.suffix.lower() == ".npz":
        return read_npz(source, options)
    if source.is_file() and is_idx(source):
        problem = "an IDX file holds images or labels, not both. Pass the folder that holds them"
        raise InputError(source, f"{problem}: {str(source.parent)!r}")
    return read_samples(source, options)


def _no_columns(source: Path, options: Options) -> None:
    if options.label is not None or not (options.device is None or options.device is False):
        raise InputError(
            source, "label= and device= name columns of CSV files. LEAF and IDX have none"
        )
    if options.features is not None:
        warn(f"{source}: features= is not used, since LEAF and IDX have no named columns.")


def _read_folder(folder: Path, options: Options) -> Contents:
    entries = visible(folder)
    has_train = any(entry.is_dir() and entry.name.lower() == "train" for entry in entries)
    tables = [entry for entry in entries if entry.suffix.lower() in SUFFIXES]
    has_idx = any("idx" in entry.name.lower() for entry in entries if entry not in tables)
    has_leaf = has_train or any(folder.glob("*.[jJ][sS][oO][nN]")) or any(folder.glob("*/*.json"))
    if tables and (options.label is not None or not (has_idx or has_leaf)):
        return read_samples(site_files(folder), options)
    _no_columns(folder, options)
    if has_idx and not has_train:
        return read_idx_folder(folder, [entry for entry in entries if entry.is_file()], options)
    return read_leaf(*leaf_files(folder), options)

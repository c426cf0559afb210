"""Datasets stored as arrays: an .npz file, or a folder of IDX files."""

import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from fl_helpers.datasets.dataset import Dataset, make_dataset
from fl_helpers.datasets.idx import pixels, read_idx
from fl_helpers.files.text import InputError, check_size

MAX_BYTES = 4_000_000_000  # unpacked

_KEYS = {
    "x": ("x", "x_train", "train_x", "features"),
    "y": ("y", "y_train", "train_y", "labels", "label"),
    "device": ("device", "devices"),
    "test_x": ("test_x", "x_test"),
    "test_y": ("test_y", "y_test"),
}


def read_npz(path: Path) -> Dataset:
    arrays: dict[str, Any] = {}
    try:
        with zipfile.ZipFile(path) as archive:
            check_size(path, sum(item.file_size for item in archive.infolist()), MAX_BYTES)
        with np.load(path, allow_pickle=False) as archive:
            for argument, names in _KEYS.items():
                found = [key for key in archive.files if key.lower() in names]
                if len(found) > 1 or (not found and argument in ("x", "y")):
                    raise InputError(
                        path, f"it needs one array named any of {names}, and has {archive.files}"
                    )
                if found:
                    arrays[argument] = _array(path, archive, found[0])
    except (zipfile.BadZipFile, EOFError, zlib.error) as error:
        raise InputError(path, f"the file is damaged, or is not an .npz ({error})") from None
    return make_dataset(**arrays, name=path.stem)


def _array(path: Path, archive: Any, key: str) -> np.ndarray:
    try:
        return archive[key]
    except (ValueError, MemoryError) as error:
        advice = "Pickles are never loaded: save numbers, or text with .astype(str)"
        raise InputError(path, f"the array {key!r} cannot be read ({error}). {advice}") from None


def read_idx_folder(folder: Path, files: list[Path]) -> Dataset:
    """Files named as MNIST's are. The test pair is optional, and gzip is too."""
    arrays: dict[str, Any] = {}
    for prefix, part in (("", "train"), ("test_", "t10k|test")):
        for argument, kind in (("x", "images"), ("y", "labels")):
            pattern = rf"({part})[-_.]{kind}[-_.]idx"
            found = {
                f.name.lower().removesuffix(".gz"): f
                for f in files
                if re.search(pattern, f.name, re.I)
            }
            if len(found) > 1 or (not found and not prefix):
                names = [file.name for file in found.values()] or "none"
                raise InputError(folder, f"it needs one {part}-{kind}-idx file, and has {names}")
            if found:
                values = read_idx(found.popitem()[1])
                arrays[prefix + argument] = pixels(values) if argument == "x" else values
    return make_dataset(**arrays, name=folder.resolve().name)

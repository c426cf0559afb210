"""Datasets stored as arrays: an .npz file, or a folder of IDX files."""

import re
import zipfile
import zlib
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np

from fl_helpers.datasets.dataset import Reading
from fl_helpers.datasets.idx import pixels, read_idx
from fl_helpers.messages import InputError, listed, warn
from fl_helpers.user.files.contents import MISSING_ADVICE, Contents, Options
from fl_helpers.user.files.decoding import check_size
from fl_helpers.user.files.names import DEVICE_NAMES, LABEL_NAMES, PARTS, part_of, words

MAX_BYTES = 4_000_000_000  # unpacked

_KEYS = {
    "x": ("x", "x_train", "train_x", "features"),
    "y": ("y", "y_train", "train_y", "labels", "label"),
    "device": ("device", "devices"),
    "test_x": ("test_x", "x_test"),
    "test_y": ("test_y", "y_test"),
    "test_device": ("test_device", "device_test"),
}
_STEMS = {  # tried next, in the singular or plural, with or without a word for training
    "x": ("x", "feature", "image", "img", "input", "data"),
    "y": LABEL_NAMES,
    "device": DEVICE_NAMES,
}
_ARGUMENTS = {"x": "features=", "y": "label=", "device": "device="}


def read_npz(path: Path, options: Options) -> Contents:
    try:
        with zipfile.ZipFile(path) as archive:
            check_size(path, sum(item.file_size for item in archive.infolist()), MAX_BYTES)
        with np.load(path, allow_pickle=False) as archive:
            names, keys = archive.files, _keys(path, archive.files, options)
            arrays = {
                role: _array(path, archive, keys[role]) for role in keys if "device" not in role
            }
            sure = options.device is not None or keys.get("device", "").lower() in _KEYS["device"]
            for role, y, needed in (("device", "y", sure), ("test_device", "test_y", False)):
                if role in keys and y in arrays:
                    with nullcontext() if needed else suppress(InputError):
                        owners = _array(path, archive, keys[role])
                        if needed or (owners.size,) == arrays[y].shape[:1]:
                            arrays[role] = owners if needed else owners.ravel()
    except (zipfile.BadZipFile, EOFError, zlib.error) as error:
        raise InputError(path, f"the file is damaged, or is not an .npz ({error})") from None
    keys = {role: keys[role] for role in arrays}
    if unused := [name for name in names if name not in keys.values()]:
        warn(
            f"{path}: the arrays {listed(unused, 30)} are not used. To choose, pass label=, "
            "device= or features=."
        )
    for role in ("x", "test_x"):
        values = arrays.get(role, np.zeros(0))
        if options.missing is None and values.dtype.kind == "f" and np.isnan(values).any():
            raise InputError(path, f"the array {keys[role]!r} holds NaN. {MISSING_ADVICE}")
    return Contents(Reading(keys["y"], (keys["x"],), keys.get("device")), **arrays)


def _keys(path: Path, names: list[str], options: Options) -> dict[str, str]:
    """The name of the array for each argument of `make_dataset`."""
    given: dict[str, Any] = {"y": options.label, "device": options.device}
    if options.features is not None:
        if len(options.features) == 1 and options.features[0] in names:
            given["x"] = options.features[0]
        else:
            warn(f"{path}: features= is not used, since it names no one array of {listed(names)}.")
    keys: dict[str, str] = {}
    for role, usual in _KEYS.items():
        choice = given.get(role)
        free = [name for name in names if name not in (*given.values(), *keys.values())]
        found = [name for name in free if name.lower() in usual]
        if role.startswith("test_"):
            twin = role.removeprefix("test_")
            if twin in keys and (given.get(twin) or not found):
                found = [n for n in free if part_of(n) == "test" and _stem(n) == _stem(keys[twin])]
        elif choice is not None and choice is not False:
            found = [name for name in names if name == choice]
        elif not found:
            found = _by_stem(role, free, "train")
            if options.training and not found:
                found = _by_stem(role, free, "test")
        if len(found) > 1 or (not found and (role in ("x", "y") or choice)):
            wanted = repr(choice) if choice else f"any of {usual}"
            advice = f". Name it with {_ARGUMENTS[role]}" if role in _ARGUMENTS else ""
            raise InputError(path, f"it needs one array named {wanted}, and has {names}{advice}")
        if found:
            keys[role] = found[0]
    halves = [role for role in ("test_x", "test_y") if role in keys]
    if len(halves) == 1 and keys[halves[0]].lower() not in _KEYS[halves[0]]:
        del keys[halves[0]]  # half a test set, under a guessed name: left out with a warning
    return keys


def _by_stem(role: str, names: list[str], part: str) -> list[str]:
    """A part's arrays under other usual names. Devices are optional, so two that fit give none."""
    stems = {stem + plural for stem in _STEMS[role] for plural in ("", "s")}
    found = [name for name in names if part_of(name) in (None, part) and _stem(name) in stems]
    return [] if role == "device" and len(found) > 1 else found


def _stem(name: str) -> str:
    return " ".join(word for word in words(name) if word not in PARTS)


def _array(path: Path, archive: Any, key: str) -> Any:
    try:
        return archive[key]
    except (ValueError, MemoryError) as error:
        advice = "Pickles are never loaded: save numbers, or text with .astype(str)"
        raise InputError(path, f"the array {key!r} cannot be read ({error}). {advice}") from None


def read_idx_folder(folder: Path, files: list[Path], options: Options) -> Contents:
    """Files named as MNIST's are. The test pair is optional, and gzip is too."""
    arrays: dict[str, Any] = {}
    names: dict[str, str] = {}
    parts = {"": "t10k|test"} if options.training else {"": "train", "test_": "t10k|test"}
    for prefix, part in parts.items():
        for argument, kind in (("x", "images"), ("y", "labels")):
            pattern = rf"({part})[-_.]{kind}[-_.]idx"
            found = {
                f.name.lower().removesuffix(".gz"): f
                for f in files
                if re.search(pattern, f.name, re.I)
            }
            if len(found) > 1 or (not found and not prefix):
                has = [file.name for file in found.values()] or "none"
                raise InputError(folder, f"it needs one {part}-{kind}-idx file, and has {has}")
            if found:
                names[prefix + argument], file = found.popitem()
                values = read_idx(file)
                as_pixels = argument == "x" and options.scale is None
                arrays[prefix + argument] = pixels(values) if as_pixels else values
    unused = [
        file.name
        for file in files
        if re.search(r"idx\d", file.name, re.I)
        and file.name.lower().removesuffix(".gz") not in names.values()
    ]
    if unused:
        warn(f"{folder}: {listed(unused)} is left out. Only train, test and t10k files are read.")
    return Contents(Reading(names["y"], (names["x"],)), **arrays)

"""Warnings from trials: noted where a trial runs, and raised once where `run` was called."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from fl_helpers.messages import InputWarning, listed, warn
from fl_helpers.running.checkout import edited_files

_GENERATORS = {
    "policy": "rng in a policy",
    "channel": "rng in a channel",
    "client": "device.rng in a client",
    "server": "uploads.rng in a server",
    "model": "torch's global generator in a model",
    "criterion": "torch's global generator in a criterion",
    "cost": "traffic.rng in a cost",
}
_READS_FILE = (
    "your {} function reads a file with {}(), and its trials were loaded. If the file has changed, "
    "pass fresh=True. Or read it outside the function, where a change is noticed."
)
_EDITED = (
    "trials were loaded, which may be older than your uncommitted edits to {}. To train them with "
    "the edits, pass fresh=True, or --fresh to fl-helpers figures."
)


class Note(NamedTuple):
    text: str
    category: type[Warning]
    filename: str
    line: int


@contextmanager
def noting() -> Iterator[list[Note]]:
    """The list holds the block's warnings once the block is over."""
    notes: list[Note] = []
    with warnings.catch_warnings(record=True, action="default") as caught:
        try:
            yield notes
        finally:
            notes += [Note(str(w.message), w.category, w.filename, w.lineno) for w in caught]


class WarnOnce:
    """Raises each warning once, however many trials and experiments noted it."""

    def __init__(self) -> None:
        self._told: set[tuple[str, str]] = set()

    def __call__(self, notes: Iterable[Note]) -> None:
        for text, category, filename, line in notes:
            if self._is_new(category, text):
                try:
                    warning = category(text)
                except TypeError:  # a class with arguments of its own
                    warning = UserWarning(text)
                warnings.warn_explicit(warning, type(warning), filename, line)

    def of_own_generator(self, roles: Iterable[str]) -> None:
        """One of the user's functions, which have these roles, drew from a generator it holds."""
        sources = [_GENERATORS[role] for role in roles if role in _GENERATORS]
        text = (
            "one of your functions draws from a random generator of its own. Each trial starts "
            "with a copy of it, so all trials repeat the same draws, and intervals are too narrow. "
            "Draw from a generator that is seeded for each trial: "
            f"{', '.join(sources or _GENERATORS.values())}."
        )
        self.of_stored([text])

    def of_loading(self, readers: list[dict[str, str]]) -> None:
        """What keys cannot see. Each experiment that loaded a trial gives its file `readers`."""
        texts = [_READS_FILE.format(*found) for each in readers for found in each.items()]
        if readers and (files := edited_files()):
            texts.append(_EDITED.format(listed(files, 3)))
        self.of_stored(texts)

    def of_stored(self, texts: Iterable[str]) -> None:
        """The package's own warnings, which a trial keeps so that they are given when it loads."""
        for text in texts:
            if self._is_new(InputWarning, text):
                warn(text)

    def _is_new(self, category: type[Warning], text: str) -> bool:
        is_new = (category.__name__, text) not in self._told
        self._told.add((category.__name__, text))
        return is_new

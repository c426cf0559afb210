"""What the name of a column, an array or a file says about its contents."""

import re

LABEL_NAMES = ("label", "labels", "class", "target", "y")
DEVICE_NAMES = (
    "device",
    "device name",
    "device id",
    "client",
    "client id",
    "user",
    "user id",
    "node",
    "node id",
)
PARTS = {
    **dict.fromkeys(("train", "training", "trainset"), "train"),
    **dict.fromkeys(("test", "testing", "testset"), "test"),
    **dict.fromkeys(("val", "valid", "validation", "valset", "dev"), "validation"),
}
_IDENTITIES = {
    "id", "uid", "device", "client", "user", "node", "subject", "subj", "participant", "person",
    "patient", "volunteer", "writer", "speaker", "owner", "site", "hospital", "station", "ue",
    "mote", "imsi", "imei", "mac", "name",
}  # fmt: skip


def words(name: str) -> list[str]:
    """The words of a name in lower case: "myTest_2" gives my, test and 2."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def part_of(name: str) -> str | None:
    """The part of a dataset that a word of `name` stands for. A word for training wins."""
    named = {PARTS.get(word) for word in words(name)}
    return next((part for part in ("train", "test", "validation") if part in named), None)


def names_identity(name: str) -> bool:
    """Whether a name, like "subject" or "ueID", says who or which rather than how much."""
    said = [word for word in words(name) if word not in ("no", "nr", "num", "number", "index")]
    if not said or {"is", "has", "per"} & set(said):
        return False
    return said[-1] in _IDENTITIES or said[-1].removesuffix("id") in _IDENTITIES

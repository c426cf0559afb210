"""What an experiment's functions share. Each has a hash of its own, which cannot show that.

Only departures from the usual are listed, so the usual experiment's key is its hashes alone.
"""

from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from fl_helpers.user.functions.bytecode import names
from fl_helpers.user.functions.fingerprint import Fingerprint, Visit

_UNCHANGING = (
    BuiltinFunctionType, CodeType, FunctionType, MethodType, classmethod, staticmethod, property,
    frozenset, np.generic, np.dtype,
)  # fmt: skip


def unusual_sharing(fingerprints: Mapping[str, Fingerprint]) -> list[str]:
    return [
        *_objects(fingerprints),
        *_closure_variables(fingerprints),
        *_global_variables(fingerprints),
    ]


def _objects(fingerprints: Mapping[str, Fingerprint]) -> Iterator[str]:
    """Usually, equal objects in two functions are one object, and blank ones are each one's own."""
    places: dict[int, str] = {}
    alike: dict[int, list[str]] = defaultdict(list)
    for role, fingerprint in fingerprints.items():
        changing = [
            visit
            for key, visit in fingerprint.visits.items()
            if key not in fingerprint.containers and not isinstance(visit.value, _UNCHANGING)
        ]
        unmatched, resume = {content_hash: deque(each) for content_hash, each in alike.items()}, 0
        for visit in changing:
            if visit.index < resume:  # inside a shared object
                continue
            equals = unmatched.get(visit.content_hash)
            usual = equals.popleft() if equals and not _is_blank(visit) else None
            if (actual := places.get(id(visit.value))) != usual:
                yield f"object {role} {visit.index} is {actual or 'its own'}"
            resume = visit.end if actual else resume
        for visit in changing:
            if id(visit.value) not in places:
                places[id(visit.value)] = place = f"{role} {visit.index}"
                alike[visit.content_hash].append(place)


def _is_blank(visit: Visit) -> bool:
    if type(visit.value) is np.ndarray:
        return visit.value.dtype.kind in "biufc" and not visit.value.any()
    return isinstance(visit.value, list | dict | set | deque) and not visit.value


def _functions(fingerprints: Mapping[str, Fingerprint]) -> Iterator[tuple[str, FunctionType, Any]]:
    for role, fingerprint in fingerprints.items():
        for index, (function, steps) in enumerate(fingerprint.functions.items()):
            yield f"{role} {index}", function, steps


def _closure_variables(fingerprints: Mapping[str, Fingerprint]) -> Iterator[str]:
    """Usually, a variable that is rebound with `nonlocal` belongs to one function."""
    users: dict[int, list[str]] = defaultdict(list)
    rebound = set()
    for place, function, steps in _functions(fingerprints):
        stored = names(steps, "STORE_DEREF", "DELETE_DEREF")
        for index, cell in enumerate(function.__closure__ or ()):
            users[id(cell)].append(f"{place}.{index}")
            if function.__code__.co_freevars[index] in stored:
                rebound.add(id(cell))
    for key, places in users.items():
        if key in rebound and len(places) > 1:
            yield f"nonlocal {' is '.join(places)}"


def _global_variables(fingerprints: Mapping[str, Fingerprint]) -> Iterator[str]:
    """Usually, a rebound global is in one namespace, and is not also reached as `module.name`."""
    homes: dict[str, list[int]] = defaultdict(list)
    rebound, assigned, attributes = set(), set(), set()
    for _, function, steps in _functions(fingerprints):
        for name in names(steps, "LOAD_GLOBAL", "STORE_GLOBAL", "DELETE_GLOBAL"):
            homes[name].append(id(function.__globals__))
        rebound.update(names(steps, "STORE_GLOBAL", "DELETE_GLOBAL"))
        assigned.update(names(steps, "STORE_ATTR"))
        attributes.update(names(steps, "LOAD_ATTR", "LOAD_METHOD"))
    modules = {
        id(vars(visit.value))
        for fingerprint in fingerprints.values()
        for visit in fingerprint.visits.values()
        if isinstance(visit.value, ModuleType)
    }
    for name, each in homes.items():
        from_outside = name in assigned or (name in rebound and name in attributes)
        if (name in rebound and len(set(each)) > 1) or (from_outside and modules & set(each)):
            yield f"global {name} is {[each.index(home) for home in each]}"

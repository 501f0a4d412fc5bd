"""The reference spectra of a target, and what they are called."""

from typing import Any

from .. import _checks
from .._arrays import Floats
from ._measure import Spec

#: The keys that go with `references`, and change no value: their names, and the shift that they were given.
LABELS = ("names", "moved_by")
_LONGEST_NAME = 200


def labels_of(references: Any) -> dict[str, Any] | None:
    """What references that were read from files say of themselves. A plain array says nothing."""
    if not (names := getattr(references, "labels", ())):
        return None
    names = [name[:_LONGEST_NAME].strip() or "reference" for name in names]
    unique = [f"{name} ({at})" if names.count(name) > 1 else name for at, name in enumerate(names, 1)]
    return {"names": unique, "moved_by": float(references.shift)}


def names_of(spec: Spec) -> tuple[str, ...]:
    """A name for each of a target's references."""
    count = len(spec["references"][0]) if "references" in spec else 0
    return tuple(spec.get("names") or (f"reference {number}" for number in range(1, count + 1)))


def take_references(
    spec: dict[str, Any], energies: Floats, scans: Floats | None, labels: Spec | None
) -> None:
    """Put the target's own references, or else the scan's, in their working form, with their labels."""
    if (given := spec.get("references", scans)) is None:
        raise ValueError(f"A {spec['kind']!r} target needs 'references', of its own or the scan's.")
    for key, value in ((labels_of(given) if "references" in spec else labels) or {}).items():
        spec.setdefault(key, value)
    array = _checks.references(given, energies.size)
    spec["references"] = array.tolist()
    if "names" in spec:
        names = spec["names"]
        is_text = isinstance(names, list | tuple) and all(isinstance(each, str) and each for each in names)
        if not (is_text and len(names) == len(set(names)) == array.shape[1]):
            raise ValueError(
                f"A target's names must be {array.shape[1]} different texts, one for each reference, "
                f"not {names!r:.80}."
            )
        spec["names"] = [str(name) for name in names]
    if not _checks.is_number(spec.get("moved_by", 0)):
        raise ValueError(
            "A target's moved_by only records a shift. To move references, give shift to read_references."
        )

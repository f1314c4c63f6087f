"""Counts what a compiled program launches, from its text."""

import collections
import math
import re

_KERNELS = {"fusion", "custom-call", "copy"}
_COLLECTIVE = re.compile(
    r"(all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute)(-start)?"
)
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", re.M | re.S)
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%\S+ = (.*?) ([a-z][\w-]*)\((.*)$", re.M)
_CALLED = re.compile(
    r"(?:calls|to_apply|body|condition|\w+_computations?)=(\{[^}]*\}|%[^\s,]+)"
)

PLACES = "outside", "in loops", "in branches"
Counts = dict[str, collections.Counter[str]]


def _bytes(shape: str) -> int:
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+)\w*)\[([\d,]*)\]", shape)
    return sum(
        int(bits or 8) * math.prod(map(int, filter(None, sides.split(",")))) // 8
        for bits, sides in arrays
    )


def counts(text: str) -> Counts:
    """Returns the kernels, copied bytes, conditionals and collectives in each place.

    A loop's body counts once, and so does each branch, whether or not it is taken. The
    innermost loop or branch gives the place.

    Raises:
        ValueError: If the text has no entry computation.
    """
    found = _COMPUTATION.findall(text)
    bodies = {name: _INSTRUCTION.findall(body) for _, name, body in found}
    entries = [name for is_entry, name, _ in found if is_entry]
    if not entries:
        raise ValueError("Found no ENTRY computation; has XLA's text format changed?")
    totals = {place: collections.Counter() for place in PLACES}

    def visit(name: str, place: str) -> None:
        here = totals[place]
        for shape, operation, rest in bodies[name]:
            called = re.findall(r"%([^\s,}]+)", " ".join(_CALLED.findall(rest)))
            here["kernels"] += operation in _KERNELS
            here["collectives"] += bool(_COLLECTIVE.fullmatch(operation))
            inner = {each[1] for c in called for each in bodies[c]} - {"parameter"}
            # XLA wraps a lone copy in a fusion.
            if operation == "copy" or (operation == "fusion" and inner == {"copy"}):
                here["copied bytes"] += _bytes(shape)
            inside = {"while": PLACES[1], "conditional": PLACES[2]}
            inside |= dict.fromkeys(("call", "async-start"), place)
            here["conditionals"] += operation == "conditional"
            for each in called if operation in inside else ():
                visit(each, inside[operation])

    visit(entries[0], PLACES[0])
    return totals

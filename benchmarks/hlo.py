"""Counting what an optimised XLA program launches."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "while", "call"}
_COLLECTIVES = r"(all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute)(-start)?"
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%?(\S+) = (?:\(.*?\)|\S+) ([a-z][\w-]*)\(")


class Instruction(NamedTuple):
    name: str
    operation: str
    line: str
    runs: int  # in one step


def count(text: str) -> dict[str, Any]:
    program = list(instructions(text))
    launches = [i for i in program if i.operation not in _FREE and "-done" not in i.operation]
    libraries, collectives = Counter[str](), Counter[str]()
    for launch in launches:
        if target := re.search(r'custom_call_target="__(cu\w+)\$([\w$]+)"', launch.line):
            libraries[f"{target[1]} {target[2]}"] += launch.runs
        if kind := re.fullmatch(_COLLECTIVES, launch.operation):
            collectives[kind[1]] += launch.runs
    convolutions = [i.line for i in launches if "__cudnn$conv" in i.line]
    windows = [re.search(r"window=\{size=([\dx]+)", line) for line in convolutions]
    return {
        "kernel_launches": sum(i.runs for i in launches),
        "transposes": sum(i.runs for i in launches if "transpose" in i.name),
        "scatters": sum(i.runs for i in launches if "scatter" in i.name),
        "library_calls": dict(sorted(libraries.items())),
        "largest_window": max((int(n) for w in windows if w for n in w[1].split("x")), default=0),
        "loop_trips": [_trips(i.line) for i in program if i.operation == "while"],
        "host_waits": sum(
            i.operation == "conditional" or (i.operation == "while" and not _trips(i.line))
            for i in program
        ),
        "collectives": dict(collectives),
    }


def instructions(text: str) -> Iterator[Instruction]:
    """Of the entry computation, and of the loops and calls in it. A fusion is one."""
    pattern = r"^(ENTRY )?%?([\w.-]+) [^\n]*\{\n(.*?)^\}"
    found = re.findall(pattern, text, re.MULTILINE | re.DOTALL)
    bodies = {"ENTRY" if is_entry else name: body for is_entry, name, body in found}

    def walk(name: str, runs: int) -> Iterator[Instruction]:
        for line in bodies[name].splitlines():
            if not (match := _INSTRUCTION.match(line)):
                continue
            yield Instruction(match[1], match[2], line, runs)
            inner = re.search(r"(?:body|to_apply)=%?([\w.-]+)", line)
            if inner and match[2] in ("while", "call"):
                yield from walk(inner[1], runs * (_trips(line) or 1))

    return walk("ENTRY", 1)


def _trips(line: str) -> int:
    """0 if the count depends on data."""
    match = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
    return int(match[1]) if match else 0

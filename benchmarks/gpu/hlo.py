"""What a function compiled for a GPU asks of the device, read from its text."""

import re
from collections.abc import Iterator
from typing import NamedTuple

# These only name or rearrange buffers. Every other instruction counts as a launch, copies and
# library calls included.
FREE = frozenset(
    {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all"}
)
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%?[\w.\-]+ = .*? ([a-z][\w\-]*)\(")
_CALLED = re.compile(r"\b(?:body|to_apply|calls)=%?([\w.\-]+)")
_BRANCHES = re.compile(r"branch_computations=\{(.*?)\}|(?:true|false)_computation=([%\w.\-]+)")


class Instruction(NamedTuple):
    opcode: str
    text: str

    @property
    def trips(self) -> int | None:
        """A loop's turns, if XLA knows them. If not, the host reads its condition each turn."""
        match = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.text)
        return int(match[1]) if match else None

    @property
    def scope(self) -> str:
        match = re.search(r'op_name="(.*?)"', self.text)
        return match[1] if match else ""

    def belongs_to(self, scope: str) -> bool:
        """Whether it was traced under this `jax.named_scope`."""
        return scope in re.findall(r"\w+", self.scope)


class CompiledFunction:
    """The instructions of a compiled function, parsed from the text of its HLO."""

    def __init__(self, text: str) -> None:
        self.computations: dict[str, list[Instruction]] = {}
        for line in text.splitlines():
            if head := re.match(r"(ENTRY )?%?([\w.\-]+) \(.*\{$", line):
                body = self.computations[head[2]] = []
                if head[1]:
                    self.entry = body
            elif self.computations and (match := _INSTRUCTION.match(line)):
                body.append(Instruction(match[1], line))

    def inside(self, instruction: Instruction) -> list[Instruction]:
        """The body of a loop or a call, or every arm of a branch."""
        if instruction.opcode == "conditional":
            listed = ",".join(a or b for a, b in _BRANCHES.findall(instruction.text))
            names = re.findall(r"[\w.\-]+", listed)
        elif instruction.opcode in ("while", "call"):
            names = _CALLED.findall(instruction.text)
        else:
            names = []
        return [each for name in names for each in self.computations[name]]

    def walk(self, body: list[Instruction] | None = None) -> Iterator[Instruction]:
        for instruction in self.entry if body is None else body:
            yield instruction
            yield from self.walk(self.inside(instruction))

    def launches(self, body: list[Instruction]) -> int:
        """In one run of `body`. An inner loop counts once for each of its turns."""
        total = 0
        for instruction in body:
            if inner := self.inside(instruction):
                total += (instruction.trips or 1) * self.launches(inner)
            else:
                total += instruction.opcode not in FREE
        return total

    def launches_a_turn(self, scope: str) -> int:
        """Of the loop with this name. XLA takes a loop of one turn apart, and leaves its names."""
        named = [each for each in self.walk() if each.belongs_to(scope)]
        loops = [each for each in named if each.opcode == "while"]
        return self.launches(self.inside(loops[0]) if loops else named)

    def loops(self) -> list[Instruction]:
        return [each for each in self.walk() if each.opcode == "while"]

    def waits(self) -> list[Instruction]:
        """Where the host must wait for the device: open loops, branches and transfers."""
        return [
            each
            for each in self.walk()
            if (each.opcode == "while" and each.trips is None)
            or each.opcode in ("conditional", "send", "recv", "infeed", "outfeed")
            or re.search(r'custom_call_target="\w*callback', each.text)
        ]

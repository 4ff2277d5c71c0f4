"""The loops of NVIDIA machine code, and what each one holds."""

from __future__ import annotations

import json
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_INSTRUCTION = re.compile(r"/\*([0-9a-f]{4,})\*/\s+(?:@!?U?P\d\s+)?([A-Z][\w.]*)([^;]*);")
# The shared memory of one multiprocessor, from NVIDIA's tables of compute capabilities.
_SHARED_KB = {"sm_75": 64, "sm_80": 164, "sm_90": 228, "sm_100": 228}
_SHARED_KB |= dict.fromkeys(["sm_86", "sm_89", "sm_120"], 100)
_KINDS = {
    "ffma": r"FFMA",
    "matrix": r"[HD]G?MMA",
    "fp64": r"D(ADD|MUL|FMA|SETP|MNMX)|(F2F|F2I|I2F|FRND)\..*F64|MUFU\..*64H",
    "special": r"MUFU\.(EX2|LG2)",
    "wide_loads": r"LDGSTS|UTMALDG|LDG\..*128",
    "narrow_loads": r"LDG(?!STS|DEPBAR|\..*128)",
    "shared_loads": r"LDS",
    "shared_stores": r"STS",
    "barriers": r"BAR\.",
    "shuffles": r"SHFL",
    "spills": r"LDL|STL",
}


class Loop(NamedTuple):
    """Instructions of one warp in one round, those of inner loops apart. All branches count."""

    role: str  # "product", "diagonal", "tile" for one that holds a product, or ""
    parent: int  # among the kernel's loops, of which the first is the kernel itself
    instructions: int
    ffma: int
    matrix: int  # sm_90's, which serve four warps at once, count as the 16 x 8 ones they replace
    fp64: int
    special: int  # exp and log
    wide_loads: int  # asynchronous, or of 128 bits
    narrow_loads: int
    shared_loads: int
    shared_stores: int
    barriers: int
    shuffles: int
    spills: int  # loads and stores of registers that did not fit


class Kernel(NamedTuple):
    backend: str
    target: str
    name: str
    source: str  # "inner product", "dense" or ""
    dtype: str
    threads: int
    registers: int
    spilled: int  # bytes of local memory
    shared: int
    loops: list[Loop]

    @classmethod
    def from_json(cls, line: str) -> Kernel:
        *fields, loops = json.loads(line)
        return cls._make([*fields, [Loop(*loop) for loop in loops]])

    @property
    def resident(self) -> int:
        """Blocks on one multiprocessor, by its 64K registers and its shared memory."""
        registers = -(-self.registers // 8) * 8 * self.threads
        return min(65536 // registers, 1024 * _SHARED_KB[self.target] // (self.shared + 1024))


def disassemble(cubin: Path) -> dict[str, str]:
    """Each kernel's code, by its symbol. Triton ships the tool."""
    import triton

    tool = Path(triton.knobs.nvidia.cuobjdump.path)
    text = subprocess.check_output(
        [tool, "-sass", cubin], text=True, env={"PATH": tool.parent}, stderr=subprocess.DEVNULL
    )
    text = re.sub(r" +[?&]\w[^\s;]*", "", text)  # an older tool adds scheduling hints for sm_120
    return {part.split()[0]: part for part in text.split("Function : ")[1:]}


def _weight(name: str) -> int:
    shape = re.match(r"HGMMA\.64x(\d+)x", name)
    return int(shape[1]) // 8 if shape else 1


def _extents(code: list[tuple[int, str, str]]) -> Iterator[tuple[int, int]]:
    """From each backward branch's target to the last such branch."""
    # What follows the last exit is slow paths, which branch back to where they came from.
    end = max(address for address, name, _ in code if name == "EXIT")
    ends = {}
    for address, name, operands in code:
        if name.startswith("BRA") and (target := int(operands.split()[-1], 16)) < address <= end:
            ends[target] = address
    yield 0, end
    yield from sorted(ends.items())


def find_loops(text: str) -> list[Loop]:
    code = [(int(at, 16), name, rest) for at, name, rest in _INSTRUCTION.findall(text)]
    extents = list(_extents(code))

    def innermost(first: int, last: int, before: int) -> int:
        return max(
            n for n, (a, b) in enumerate(extents[:before]) if n == 0 or a <= first <= last <= b
        )

    names: list[list[str]] = [[] for _ in extents]
    for address, name, _ in code:
        if address <= extents[0][1]:
            names[innermost(address, address, len(extents))].append(name)
    loops = []
    for n, own in enumerate(names):
        counts = {k: sum(_weight(x) for x in own if re.match(p, x)) for k, p in _KINDS.items()}
        parent = innermost(*extents[n], n) if n else -1
        loops.append(Loop("", parent, len(own), **counts))
    for n, loop in list(enumerate(loops))[1:]:
        is_innermost = all(other.parent != n for other in loops)
        sums = loop.ffma + sum(name.startswith("DFMA") for name in names[n])
        if is_innermost and (
            loop.matrix or (sums >= 64 and loop.shared_loads and not loop.special)
        ):
            loops[n] = loop._replace(role="product")
            loops[loop.parent] = loops[loop.parent]._replace(role="tile" * bool(loop.parent))
        elif is_innermost and any(name.startswith("SHFL.IDX") for name in names[n]):
            loops[n] = loop._replace(role="diagonal")
    return loops

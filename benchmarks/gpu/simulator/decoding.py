"""Turns the text of a PTX kernel into the tables of core/program.h."""

import ctypes
import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import opcodes
from .opcodes import KINDS, OPS, TYPES, UnknownInstructionError

_FIELDS = """op kind bits source_kind source_bits comparison rounding space order
    flushes saturates transposes guard is_guard_negated first_operand destinations sources
    offset second_offset target m n k left_registers"""
_WITHOUT_RESULT = {
    "store",
    "store_matrix",
    "copy",
    "await_copies",
    "await_products",
    "warp_barrier",
}
_STATEMENT = re.compile(r"(?:@(?P<negated>!?)(?P<guard>\S+) )?(?P<opcode>\S+) ?(?P<operands>.*)")
_OPERAND = re.compile(r"\{[^}]*\}|\[[^\]]*\]|[^,\s]+")
_SHARED = re.compile(r"\.shared \.align (?P<alignment>\d+) \.b8 (?P<name>\w+)\[(?P<size>\d+)\]")


class Instruction(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int32) for name in _FIELDS.split()]


class Statement(NamedTuple):
    text: str
    operation: str  # a key of OPS
    source: str  # the file and line that it was compiled from, if the PTX says

    def __str__(self) -> str:
        return f"`{self.text[:70]}` {self.source}".strip()


class Parameter(NamedTuple):
    offset: int
    size: int


@dataclass(frozen=True)
class Kernel:
    name: str
    parameters: list[Parameter]
    statements: list[Statement]
    code: np.ndarray  # an Instruction for each statement
    operands: np.ndarray
    constants: np.ndarray  # [constants, lanes]
    registers: int
    shared_bytes: int  # the static part


def decode(ptx: str, entry: str) -> Kernel:
    """Raises UnknownInstructionError, which names every opcode that the simulator lacks."""
    return _Decoder(ptx, entry).kernel()


def _aligned(offset: int, alignment: int) -> int:
    return offset + -offset % alignment


@functools.cache
def _template(opcode: str) -> tuple[str, bytes]:
    """An opcode's operation, and an instruction with all that the opcode decides."""
    operation, modifiers = opcodes.look_up(opcode)
    types = [TYPES[x] for x in modifiers if x in TYPES] or [TYPES["b32"]]
    instruction = Instruction(guard=-1)

    def named(choices: dict[str, int], default: int = 0) -> int:
        found = [x.removesuffix("::cta") for x in modifiers]
        return next((choices[x] for x in found if x in choices), default)

    is_atomic = operation == "atomic_add"
    instruction.order = named(opcodes.ORDERS, opcodes.ORDERS["relaxed"] if is_atomic else 0)
    instruction.comparison = named(opcodes.COMPARISONS)
    instruction.rounding = named(opcodes.ROUNDINGS)
    instruction.space = named(opcodes.SPACES)
    instruction.flushes = "ftz" in modifiers
    instruction.saturates = "sat" in modifiers
    instruction.transposes = "trans" in modifiers
    if shape := re.search(r"m(\d+)n(\d+)k(\d+)", opcode):
        instruction.m, instruction.n, instruction.k = map(int, shape.groups())
        if types[0][0] not in ("f32", "f64") or types[1] != types[2]:
            raise UnknownInstructionError(opcode)
        types = types[1:3]  # the factors'
    (kind, instruction.bits) = types[0]
    (source_kind, instruction.source_bits) = types[-1]
    instruction.kind = KINDS[kind]
    instruction.source_kind = KINDS[source_kind]
    is_real = kind not in ("signed", "unsigned")
    if operation == "convert" and (kind == "tf32" or (instruction.saturates and not is_real)):
        raise UnknownInstructionError(opcode)
    if operation.startswith("warp_") and is_real and (operation, kind) != ("warp_max", "f32"):
        raise UnknownInstructionError(opcode)
    return "atomic_exchange" if "exch" in modifiers else operation, bytes(instruction)


class _Decoder:
    def __init__(self, ptx: str, entry: str) -> None:
        self.entry = entry
        self.files = dict(re.findall(r'\.file\s+(\d+)\s+"([^"]+)"', ptx))
        text = ptx[ptx.index(f".entry {entry}(") :]
        text = text[: text.index("\n}\n", text.index("ret;"))]
        self.head, self.body = re.sub(r"//.*", "", text).split("{", 1)
        self.symbols = {"global_smem": 0}  # Triton's name for its dynamic shared memory
        self.registers = {name: n for n, name in enumerate(opcodes.SPECIAL_REGISTERS)}
        self.declared = {"_"}  # names of registers, and the stems of numbered ones
        self.constants = {0: 0}
        self.labels: dict[str, int] = {}
        self.shared_bytes = 0
        self.operands: list[int] = []
        self.code: list[Instruction] = []
        self.statements: list[Statement] = []

    def kernel(self) -> Kernel:
        parameters = list(self.parameters())
        unknown = set()
        for text, source in self.instructions():
            try:
                self.add(text, source)
            except UnknownInstructionError as error:
                unknown.add(str(error))
        if unknown:
            names = ", ".join(sorted(unknown))
            raise UnknownInstructionError(f"the simulator does not know {names}, in {self.entry}")
        for instruction, statement in zip(self.code, self.statements, strict=True):
            if statement.operation == "branch":
                instruction.target = self.labels[statement.text.split()[-1]]
        self.fill_unused_halves()
        code = np.frombuffer(bytearray().join(map(bytes, self.code)), np.dtype(Instruction))
        constants = np.array(list(self.constants), np.uint64)[:, None].repeat(32, axis=1)
        tables = code, np.array(self.operands, np.int32), constants
        sizes = len(self.registers), self.shared_bytes
        return Kernel(self.entry, parameters, self.statements, *tables, *sizes)

    def parameters(self) -> Iterator[Parameter]:
        end = 0
        for declaration in re.findall(r"\.param ([^,\n)]*)", self.head):
            words = declaration.split()
            name, _, count = words[-1].removesuffix("]").partition("[")
            size = int(count) if count else TYPES[words[0][1:]][1] // 8
            alignment = int(words[1]) if count else size
            self.symbols[name] = _aligned(end, alignment)
            end = self.symbols[name] + size
            yield Parameter(self.symbols[name], size)

    def instructions(self) -> Iterator[tuple[str, str]]:
        """Each one's text and source. Labels and declarations are taken in on the way."""
        source = ""
        body = re.sub(r"(?m)^\s*(\.loc\s.*|[$\w]+:)\s*$", r"\1;", self.body)  # these have no `;`
        for statement in body.split(";"):
            text = " ".join(statement.lstrip("{} \t\n").split())
            if text.startswith(".loc "):
                _, file, line, *_ = text.split()
                source = f"{Path(self.files.get(file, '')).name}:{line}"
            elif shared := _SHARED.fullmatch(text):
                offset = _aligned(self.shared_bytes, int(shared["alignment"]))
                self.symbols[shared["name"]] = offset
                self.shared_bytes = offset + int(shared["size"])
            elif text.endswith(":"):
                self.labels[text[:-1]] = len(self.code)
            elif text.startswith(".reg"):
                self.declared.update(re.findall(r"(?<=[ ,])[%\w]+", text))
            elif text and not text.startswith(".pragma"):
                yield text, source

    def add(self, text: str, source: str) -> None:
        parts = _STATEMENT.fullmatch(text)
        assert parts is not None
        operation, template = _template(parts["opcode"])
        instruction = Instruction.from_buffer_copy(template)
        if parts["guard"]:
            instruction.guard = self.operand(parts["guard"])
            instruction.is_guard_negated = bool(parts["negated"])
        groups = self.operand_groups(parts["operands"], instruction)
        operation = self.by_operands(operation, groups, text)
        if operation in ("branch", "barrier", "nothing"):
            groups = []
        if operation.endswith("product"):
            is_descriptor = operation == "group_product" and len(groups[1]) == 1
            instruction.left_registers = 0 if is_descriptor else len(groups[1])
        has_result = operation not in _WITHOUT_RESULT and not text.startswith(
            "red.", parts.start(3)
        )
        destinations = groups.pop(0) if has_result and groups else []
        sources = [token for group in groups for token in group]
        instruction.op = OPS[operation]
        instruction.first_operand = len(self.operands)
        instruction.destinations = len(destinations)
        instruction.sources = len(sources)
        self.operands += map(self.operand, destinations + sources)
        self.code.append(instruction)
        self.statements.append(Statement(text, operation, source))

    @staticmethod
    def operand_groups(text: str, instruction: Instruction) -> list[list[str]]:
        """Each operand, as a list since it may be a vector. Offsets go into the instruction."""
        groups = []
        offset_fields = ["offset", "second_offset"]
        for operand in _OPERAND.findall(text):
            operand = operand.replace(" ", "")
            if operand.startswith("["):
                operand, _, offset = operand[1:-1].partition("+")
                setattr(instruction, offset_fields.pop(0), int(offset or "0", 0))
            groups.append(operand.strip("{}").split(","))
        return groups

    @staticmethod
    def by_operands(operation: str, groups: list[list[str]], text: str) -> str:
        """The operation, where the opcode leaves it to the operands."""
        if operation == "move" and len(groups[0]) > 1:
            return "unpack"
        if operation == "move" and len(groups[1]) > 1:
            return "pack"
        if operation == "convert" and len(groups) == 3:
            return "convert_pair"
        if operation == "barrier" and groups != [["0"]]:
            raise UnknownInstructionError(text)
        if operation.startswith("shuffle"):  # its second result is left undefined
            groups[0] = groups[0][0].split("|")[:1]
        return operation

    def operand(self, token: str) -> int:
        if token in self.registers:
            return self.registers[token]
        if token in self.symbols:
            value = self.symbols[token]
        elif re.fullmatch(r"0[fFdD][0-9A-Fa-f]{8,}", token):
            value = int(token[2:], 16)
        elif re.match(r"-?\d", token):
            value = int(token.removesuffix("U"), 0) % 2**64
        elif token in self.declared or token.rstrip("0123456789") in self.declared:
            return self.registers.setdefault(token, len(self.registers))
        else:
            raise UnknownInstructionError(f"the operand {token}")
        return ~self.constants.setdefault(value, len(self.constants))

    def fill_unused_halves(self) -> None:
        """LLVM packs a register that it never writes into a half that it never reads."""
        written = set(range(len(opcodes.SPECIAL_REGISTERS)))
        for instruction in self.code:
            first = instruction.first_operand
            written.update(self.operands[first : first + instruction.destinations])
        for instruction in self.code:
            if instruction.op != OPS["pack"]:
                continue
            first = instruction.first_operand + 1
            for n in range(first, first + instruction.sources):
                if self.operands[n] >= 0 and self.operands[n] not in written:
                    self.operands[n] = self.operand("0xfff7fff7")  # a NaN in any real type

"""The instructions that the simulator knows. Any other, or any other modifier, is an error."""

import re

from .building import HERE


class UnknownInstructionError(ValueError):
    pass


def _enum(name: str) -> dict[str, int]:
    """An enum of core/program.h, with kMulHigh as "mul_high"."""
    header = (HERE / "core" / "program.h").read_text()
    body = header.split(f"enum class {name} ")[1].partition("}")[0]
    members = re.findall(r"\bk([A-Z]\w*)", body)
    return {re.sub("(?<=.)([A-Z])", r"_\1", x).lower(): n for n, x in enumerate(members)}


OPS = _enum("Op")
KINDS = _enum("Kind")
COMPARISONS = _enum("Comparison")
ROUNDINGS = _enum("Rounding")
SPACES = _enum("Space")
ORDERS = _enum("Order")
CHOICES = _enum("Choice")
SPECIAL_REGISTERS = "%tid.x", "%ctaid.x", "%laneid", "%ntid.x"  # in the order of Special

# Each type's kind and bits.
TYPES = {
    f"{letter}{bits}": ("signed" if letter == "s" else "unsigned", bits)
    for letter in "bus"
    for bits in (8, 16, 32, 64)
}
TYPES |= {"pred": ("unsigned", 1), "f32": ("f32", 32), "f64": ("f64", 64), "tf32": ("tf32", 32)}
TYPES |= {"f16": ("f16", 16), "f16x2": ("f16", 32), "bf16": ("bf16", 16), "bf16x2": ("bf16", 32)}
TYPES |= {"f32x2": ("f32x2", 64)}

_REAL = "rn rz rm rp ftz"
_SPACES = "global shared shared::cta"
_ORDERS = "gpu relaxed acquire release"
_MATRICES = "sync aligned m8n8 x1 x2 x4 trans shared"
_PLAIN = "and or xor not shl shr bfe bfi prmt rem copysign".split()  # noqa: SIM905

# An opcode's start, its operation, and the modifiers that it may have beside types. Some change
# nothing here: those for caches, `approx`, and `uni`.
_KNOWN = {
    **{name: (name, "") for name in _PLAIN},
    **{name: (name, _REAL) for name in ("add", "sub")},
    **{name: (name, "ftz") for name in ("min", "max", "abs", "neg")},
    **{name: (name, f"{_REAL} approx") for name in ("ex2", "lg2", "sqrt", "rsqrt", "rcp")},
    "div": ("div", f"{_REAL} approx full"),
    "mul": ("mul", f"{_REAL} lo wide"),
    "mul.hi": ("mul_high", ""),
    "mad": ("mad", "lo wide"),
    "fma": ("mad", _REAL),
    "mov": ("move", ""),
    "cvta.to.global": ("move", ""),
    "cvta.global": ("move", ""),
    "selp": ("select", ""),
    "setp": ("compare", " ".join(COMPARISONS)),
    "cvt": ("convert", "rn rni rzi rmi rpi sat ftz"),
    "ld": ("load", f"{_SPACES} {_ORDERS} param nc ca cg v2 v4"),
    "st": ("store", f"{_SPACES} {_ORDERS} v2 v4"),
    "atom": ("atomic_add", f"global {_ORDERS} add exch"),
    "red": ("atomic_add", f"global {_ORDERS} add"),
    "cp.async": ("copy", f"{_SPACES} ca cg"),
    "cp.async.commit_group": ("commit_copies", ""),
    "cp.async.wait_group": ("await_copies", ""),
    "bra": ("branch", "uni"),
    "ret": ("return", ""),
    "bar.sync": ("barrier", ""),
    "barrier.sync": ("barrier", "aligned"),
    "bar.warp.sync": ("warp_barrier", ""),
    "nanosleep": ("nothing", ""),
    "shfl.sync.idx": ("shuffle_index", ""),
    "shfl.sync.bfly": ("shuffle_butterfly", ""),
    "shfl.sync.up": ("shuffle_up", ""),
    "redux.sync.add": ("warp_add", ""),
    "redux.sync.min": ("warp_min", ""),
    "redux.sync.max": ("warp_max", ""),
    "ldmatrix": ("load_matrix", _MATRICES),
    "stmatrix": ("store_matrix", _MATRICES),
    "mma.sync.aligned": ("product", "row col m8n8k4 m16n8k4 m16n8k8 m16n8k16"),
    "wgmma.mma_async.sync.aligned": ("group_product", r"m64n\d+k(8|16)"),
    "wgmma.commit_group.sync.aligned": ("commit_products", ""),
    "wgmma.wait_group.sync.aligned": ("await_products", ""),
    # These two order what is never out of order here, so a missing one is not noticed.
    "wgmma.fence.sync.aligned": ("nothing", ""),
    "fence.proxy.async": ("nothing", "shared::cta"),
}


def look_up(opcode: str) -> tuple[str, list[str]]:
    """Its operation, as a key of OPS, and its modifiers."""
    parts = opcode.split(".")
    for length in range(len(parts), 0, -1):
        if entry := _KNOWN.get(".".join(parts[:length])):
            operation, allowed = entry
            modifiers = parts[length:]
            if all(x in TYPES or re.fullmatch("|".join(allowed.split()), x) for x in modifiers):
                return operation, modifiers
            break
    raise UnknownInstructionError(opcode)

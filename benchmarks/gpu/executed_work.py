"""What a GPU kernel asks of each unit of a multiprocessor, from a run in the PTX simulator."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .simulator.launching import Run
from .simulator.opcodes import KINDS, OPS, SPACES


class Work(NamedTuple):
    """Instructions of whole warps, for each stretch of code between two branches."""

    issued: NDArray  # all but moves and loads of parameters, which ptxas folds away
    fp32: NDArray
    fp64: NDArray
    special: NDArray  # exp, log, roots and reciprocals
    matrix: NDArray  # products of 16 x 8 sums
    shared: NDArray  # passes over the 32 banks of shared memory
    global_bytes: NDArray


def _is(run: Run, operations: str) -> NDArray:
    return np.isin(run.kernel.code["op"], [OPS[name] for name in operations.split()])


def count_work(run: Run) -> Work:
    code = run.kernel.code
    is_free = _is(run, "move pack unpack nothing") | (code["space"] == SPACES["param"])
    is_access = _is(run, "load store") & ~is_free
    is_shared = code["space"] == SPACES["shared"]
    is_copy = _is(run, "copy")
    is_wide = (code["kind"] == KINDS["f64"]) | (code["source_kind"] == KINDS["f64"])
    values = code["destinations"] + code["sources"] - 1  # that an access moves, in each lane
    lane_bytes = code["bits"] // 8 * values
    # Lanes that load from shared memory mostly share their addresses, so two passes serve them.
    passes = np.ceil(lane_bytes / 4).clip(max=np.where(_is(run, "load"), 2, 4))
    matrix_passes = _is(run, "load_matrix store_matrix") * values
    each = Work(
        issued=~is_free,
        fp32=_is(run, "add sub mul mad") & (code["kind"] == KINDS["f32"]),
        fp64=is_wide & ~is_free & ~is_access & ~_is(run, "select"),
        special=_is(run, "ex2 lg2 sqrt rsqrt rcp"),
        matrix=_is(run, "product"),
        shared=(is_access & is_shared) * passes + matrix_passes + 4 * is_copy,
        global_bytes=32 * ((is_access & ~is_shared) * lane_bytes + 16 * is_copy),
    )
    stretch = np.cumsum(_is(run, "branch"))
    return Work(*(np.bincount(stretch, run.executed * weights) for weights in each))


def count_barriers(run: Run) -> int:
    """Summed over the warps that wait at them."""
    return int(run.executed[_is(run, "barrier")].sum())


def diagonal_steps(run: Run) -> tuple[int, int]:
    """The instructions and the shuffles of the walks along the diagonals, summed over warps."""
    # Triton also shuffles to lay out the factors of a product anew.
    sources = [statement.source for statement in run.kernel.statements]
    in_product = np.array([source.startswith(("tiles.py", "gradients.py")) for source in sources])
    is_shuffle = _is(run, "shuffle_index") & ~in_product
    in_walk = np.isin(run.executed, run.executed[is_shuffle]) & ~_is(run, "move pack unpack")
    return int(run.executed[in_walk].sum()), int(run.executed[is_shuffle].sum())

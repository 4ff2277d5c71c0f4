"""The one kernel behind both resident sweeps. A program takes one item through its frames."""

from dataclasses import dataclass

import triton
import triton.language as tl

from ...plan import Plan
from ..item import item_of


@dataclass(frozen=True)
class Constants:
    """A plan whose values are constants of the compiled kernel."""

    plan: Plan

    def __getattr__(self, name):
        if name.startswith("_") or name == "plan":
            raise AttributeError(name)
        return tl.constexpr(getattr(self.plan, name))


@triton.jit(do_not_specialize=["frames", "durations", "labels", "ways"])
def run_resident(
    scores, state, tensors, is_done,
    frames: tl.int32, durations: tl.int32, labels: tl.int32, ways: tl.int32,
    BODY: tl.constexpr, FLAG: tl.constexpr, NVIDIA: tl.constexpr, PLAN: tl.constexpr,
):  # fmt: skip
    """`is_done` is all zeros. It stays 0 for an item that is left to the general sweeps."""
    item = item_of(scores, state, frames, durations, labels, ways, PLAN.spans)
    if item.length > 0:
        is_fit = BODY(item, tensors, FLAG, NVIDIA, PLAN)
        tl.store(is_done + item.number, tl.min(is_fit.to(tl.int32)))

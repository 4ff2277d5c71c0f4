"""Small kernels that are right, and the faults that are planted in them."""

import pytest
import torch

from benchmarks.gpu.simulator.launching import SCHEDULES, KernelError, Simulator

from .snippets import run

# Each thread copies an item to shared memory, and then takes that of thread ^ DISTANCE.
EXCHANGE = """.shared .align 16 .b8 items[256];
    shl.b32 %r1, %tid.x, 2; xor.b32 %r2, %tid.x, DISTANCE; shl.b32 %r2, %r2, 2;
    cp.async.ca.shared.global [%r1], [%rd0], 4; cp.async.commit_group; cp.async.wait_group 0;
    BARRIER;
    ld.shared.b32 %r3, [%r2]; st.global.b32 [%rd1], %r3;
    BARRIER;
    st.shared.b32 [%r1], -1"""
ACROSS_WARPS = EXCHANGE.replace("DISTANCE", "32").replace("BARRIER", "bar.sync 0")
WITHIN_A_WARP = EXCHANGE.replace("DISTANCE", "1").replace("BARRIER", "bar.warp.sync -1")

# The block that draws the first ticket writes the items. The other waits, and adds 1 to each.
HAND_OVER = """.shared .align 4 .b8 ticket[4];
    setp.eq.s32 %p1, %tid.x, 0;
    @%p1 atom.global.add.u32 %r1, [%rd1], 1; @%p1 st.shared.b32 [ticket], %r1;
    barrier.sync 0;
    ld.shared.b32 %r1, [ticket]; setp.ne.s32 %p2, %r1, 0; @%p2 bra SECOND;
    st.global.b32 [%rd0], %tid.x;
    bar.sync 0;
    @%p1 st.release.gpu.b32 [%rd1+4], 1;
    bra END;
    SECOND:
    mad.wide.s32 %rd2, %tid.x, -4, %rd1;
    ld.acquire.gpu.b32 %r2, [%rd2+4]; setp.eq.s32 %p3, %r2, 0; @%p3 bra SECOND;
    ld.global.b32 %r3, [%rd0]; add.s32 %r3, %r3, 1; st.global.b32 [%rd0], %r3;
    END:
"""
ITEMS = torch.arange(64, dtype=torch.int32)

pytestmark = pytest.mark.parametrize("schedule", SCHEDULES)


def exchange(body, schedule):
    out = torch.zeros_like(ITEMS)
    run(body, ITEMS, out, threads=64, schedule=schedule)
    return out


def hand_over(body, schedule):
    out, counters = torch.zeros_like(ITEMS), torch.zeros(2, dtype=torch.int32)
    run(body, out, counters, blocks=2, threads=64, schedule=schedule)
    return out


def test_the_right_kernels_pass(schedule):
    assert torch.equal(exchange(ACROSS_WARPS, schedule), ITEMS ^ 32)
    assert torch.equal(exchange(WITHIN_A_WARP, schedule), ITEMS ^ 1)
    assert torch.equal(hand_over(HAND_OVER, schedule), ITEMS + 1)


@pytest.mark.parametrize(
    ("body", "old", "new", "finding"),
    [
        (ACROSS_WARPS, "0;\n    bar.sync 0;", "0;", "race between warps|unfinished copy"),
        (ACROSS_WARPS, "%r3;\n    bar.sync 0;", "%r3;", "race between warps: shared"),
        (ACROSS_WARPS, "bar.sync 0", "bar.warp.sync -1", "race between warps"),
        (ACROSS_WARPS, "wait_group 0", "wait_group 1", "unfinished copy"),
        (ACROSS_WARPS, "cp.async.commit_group;", "", "unfinished copy"),
        (ACROSS_WARPS, "items[256]", "items[252]", "out of bounds"),
        (ACROSS_WARPS, "[%rd1]", "[%rd1+4]", "out of bounds"),
        (ACROSS_WARPS, "[%r2]", "[%r2+2]", "misaligned"),
        (ACROSS_WARPS, "[%r2]", "[%r9]", "undefined address"),
        (ACROSS_WARPS, "cp.async.ca.shared.global [%r1], [%rd0], 4;", "", "undefined value"),
        (WITHIN_A_WARP, "bar.warp.sync -1", "shfl.sync.idx.b32 %r8, 0, 0, 31, -1", "between lanes"),
        (HAND_OVER, "ld.acquire", "ld.relaxed", "race between blocks: global read after write"),
        (HAND_OVER, "st.release", "st.relaxed", "race between blocks: global read after write"),
        (HAND_OVER, "bar.sync 0;", "", "race between blocks"),
        (HAND_OVER, "st.release.gpu", "st.global", "atomic and plain"),
        (HAND_OVER, "[%rd1+4], 1", "[%rd1+4], 0", "deadlock"),
        (HAND_OVER, "@%p2", "@%p9", "undefined predicate"),
    ],
    ids=lambda value: value[:20].strip(),
)
def test_a_planted_fault_is_found(body, old, new, finding, schedule):
    assert old in body
    kernel = hand_over if body is HAND_OVER else exchange
    with pytest.raises(KernelError, match=finding):
        kernel(body.replace(old, new), schedule)


def test_a_value_from_an_empty_tensor_is_undefined(schedule):
    with Simulator().seeing():
        empty = torch.empty(32)
    copy = "ld.global.b32 %r1, [%rd0]; st.global.b32 [%rd1], %r1"
    with pytest.raises(KernelError, match="undefined value"):
        run(copy, empty, torch.zeros(32), schedule=schedule)

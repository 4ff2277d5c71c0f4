"""Single instructions, against values worked out from the PTX manual."""

import math
import struct

import pytest
import torch

from benchmarks.gpu.simulator.opcodes import UnknownInstructionError

from .snippets import run

NAN, MINUS_ONE = "0f7FFFFFFF", 2**32 - 1


def bits(value):
    return struct.unpack("I", struct.pack("f", value))[0]


def real(value):
    return f"0f{bits(value):08X}"


def results(body):
    """%r1 of each lane."""
    out = torch.zeros(32, dtype=torch.int32)
    run(f"{body}; st.global.b32 [%rd0], %r1", out)
    return [value % 2**32 for value in out.tolist()]


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("add.s32 %r1, -1, 2", 1),
        ("mul.hi.s32 %r1, -2, 0x40000000", MINUS_ONE),
        ("mul.hi.u32 %r1, -2, 0x40000000", 0x3FFFFFFF),
        ("mul.wide.s32 %rd1, -2, 3; mov.b64 {%r2, %r1}, %rd1", MINUS_ONE),
        ("mad.wide.u32 %rd1, -1, 2, 2; mov.b64 {%r2, %r1}, %rd1", 2),
        ("div.s32 %r1, -7, 4", MINUS_ONE),
        ("rem.s32 %r1, -7, 2", MINUS_ONE),
        ("min.u32 %r1, -1, 5", 5),
        ("min.s32 %r1, -1, 5", MINUS_ONE),
        ("shl.b32 %r1, 1, 32", 0),
        ("shr.s32 %r1, -8, 40", MINUS_ONE),
        ("shr.u32 %r1, -8, 28", 15),
        ("bfe.u32 %r1, 0xABCD, 4, 8", 0xBC),
        ("bfe.s32 %r1, 0xF0, 4, 4", MINUS_ONE),
        ("bfe.s32 %r1, 0x80000000, 40, 4", MINUS_ONE),
        ("bfi.b32 %r1, 0xF5, 0x1111, 4, 4", 0x1151),
        ("prmt.b32 %r1, 0x33221180, 0x77665544, 0x8417", 0xFF441177),
        ("mov.b32 %r1, {0x1234, 0x5678}", 0x56781234),
        ("cvt.s32.s8 %r1, 0xFF", MINUS_ONE),
        (f"max.f32 %r1, {NAN}, {real(-2)}", bits(-2)),
        (f"max.f32 %r1, {real(-0.0)}, {real(0.0)}", 0),
        (f"min.f32 %r1, {real(0.0)}, {real(-0.0)}", bits(-0.0)),
        (f"max.f32 %r1, {real(1)}, {real(2)}, {real(3)}", bits(3)),
        (f"sub.f32 %r1, {real(math.inf)}, {real(math.inf)}", 0x7FFFFFFF),
        (f"add.rn.f32 %r1, {real(1)}, {real(2**-30)}", bits(1)),
        (f"add.rp.f32 %r1, {real(1)}, {real(2**-30)}", bits(1) + 1),
        (f"fma.rm.f32 %r1, {real(1)}, {real(1)}, {real(-(2**-30))}", bits(1) - 1),
        (f"mul.ftz.f32 %r1, {real(2**-100)}, {real(2**-30)}", 0),
        (f"mul.f32 %r1, {real(2**-100)}, {real(2**-30)}", bits(2**-130)),
        (f"copysign.f32 %r1, {real(-1)}, {real(3)}", bits(-3)),
        (f"cvt.rni.s32.f32 %r1, {real(2.5)}", 2),
        (f"cvt.rmi.s32.f32 %r1, {real(-0.5)}", MINUS_ONE),
        (f"cvt.rzi.s32.f32 %r1, {real(1e20)}", 2**31 - 1),
        (f"cvt.rzi.u32.f32 %r1, {real(-3)}", 0),
        (f"cvt.rzi.s32.f32 %r1, {NAN}", 0),
        (f"cvt.sat.f32.f32 %r1, {NAN}", 0),
        (f"cvt.rn.bf16x2.f32 %r1, {real(1 + 2**-8)}, {real(1 + 3 * 2**-8)}", 0x3F803F82),
        (f"setp.ne.f32 %p1, {NAN}, {NAN}; selp.b32 %r1, 7, 9, %p1", 9),
        (f"setp.neu.f32 %p1, {NAN}, {NAN}; selp.b32 %r1, 7, 9, %p1", 7),
        ("setp.lt.u32 %p1, -1, 1; mov.b32 %r1, 3; @!%p1 mov.b32 %r1, 4", 4),
        ("redux.sync.add.s32 %r1, %laneid, -1", 31 * 16),
        (
            "sub.s32 %r1, -1, %laneid; cvt.rn.f32.s32 %r1, %r1; redux.sync.max.f32 %r1, %r1, -1",
            0xBF800000,
        ),
    ],
)
def test_a_result(body, expected):
    assert results(body) == [expected] * 32


@pytest.mark.parametrize(
    ("shuffle", "source"),
    [
        ("bfly.b32 %r1, %laneid, 5, 31", lambda lane: lane ^ 5),
        ("bfly.b32 %r1, %laneid, 8, 15", lambda lane: lane ^ 8 if lane < 16 else lane),
        ("up.b32 %r1, %laneid, 2, 0", lambda lane: lane - 2 if lane >= 2 else lane),
        ("up.b32 %r1, %laneid, 1, 0x1800", lambda lane: lane - 1 if lane % 8 else lane),
        ("idx.b32 %r1, %laneid, 3, 31", lambda lane: 3),
        ("idx.b32 %r1, %laneid, 3, 0x181F", lambda lane: lane // 8 * 8 + 3),
    ],
)
def test_a_shuffle(shuffle, source):
    assert results(f"shfl.sync.{shuffle}, -1") == [source(lane) for lane in range(32)]


def test_lanes_that_part_in_a_loop_meet_again():
    body = """mov.b32 %r2, 0;
        AGAIN:
        add.s32 %r2, %r2, 2; setp.le.s32 %p1, %r2, %laneid; @%p1 bra AGAIN;
        shfl.sync.bfly.b32 %r1, %r2, 2, 31, -1"""
    assert results(body) == [(lane ^ 2) // 2 * 2 + 2 for lane in range(32)]


def test_a_product_of_loaded_matrices():
    """Rows 0 to 15 are the left factor, and rows 16 to 31 the right one, in its first 8 columns."""
    factors = torch.randint(-8, 9, (32, 16), generator=torch.Generator().manual_seed(0)).bfloat16()
    sums = torch.zeros(16, 8)
    body = """.shared .align 16 .b8 tile[1024];
        mul.lo.s32 %r1, %laneid, 32; mad.wide.u32 %rd2, %laneid, 28, %rd0;
        cp.async.cg.shared.global [%r1], [%rd2], 16;
        cp.async.cg.shared.global [%r1+16], [%rd2+16], 16;
        cp.async.commit_group; cp.async.wait_group 0; bar.warp.sync -1;
        and.b32 %r2, %r1, 511; and.b32 %r3, %laneid, 16; add.s32 %r4, %r2, %r3;
        ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%r10, %r11, %r12, %r13}, [%r4];
        ldmatrix.sync.aligned.m8n8.x2.trans.shared.b16 {%r14, %r15}, [%r2+512];
        mma.sync.aligned.m16n8k16.row.col.f32.bf16.bf16.f32 {%f0, %f1, %f2, %f3},
            {%r10, %r11, %r12, %r13}, {%r14, %r15}, {0, 0, 0, 0};
        mad.wide.u32 %rd3, %laneid, 4, %rd1;
        st.global.v2.f32 [%rd3], {%f0, %f1}; st.global.v2.f32 [%rd3+256], {%f2, %f3}"""
    run(body, factors, sums)
    assert torch.equal(sums, factors[:16].float() @ factors[16:, :8].float())


@pytest.mark.parametrize(
    "statement",
    [
        "tcgen05.fence::before_thread_sync",
        "min.NaN.f32 %r1, %r1, %r1",
        "ld.local.b32 %r1, [%rd0]",
        "cvt.rna.tf32.f32 %r1, %r1",
        "bar.sync 1, 64",
        "mov.b32 %r1, %clock",
    ],
)
def test_what_is_not_known_is_named(statement):
    name = statement.split()[-1 if "clock" in statement else 0]
    with pytest.raises(UnknownInstructionError, match=f"does not know.*{name}"):
        run(statement)

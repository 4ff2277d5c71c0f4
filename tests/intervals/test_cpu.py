"""What is particular to the C++ kernel: threads, instruction sets and memory."""

import os
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from semicrf_kernels import SemiCRF
from semicrf_kernels.common.library import CpuLibrary, cpu_library

from .cases import TERMS, Case
from .conftest import Target

CPU = Target("cpu")
measures_memory = pytest.mark.skipif(
    sys.platform != "linux" or "asan" in os.environ.get("LD_PRELOAD", ""),
    reason="needs Linux, without a sanitiser",
)


def everything(case):
    leaves = case.leaves(CPU)
    crf = case.crf(CPU, leaves)
    best = crf.decode()
    log_prob = crf.log_prob(best)
    gradients = torch.autograd.grad(log_prob.sum(), leaves)
    return [best.onset, best.offset, log_prob.detach(), *gradients, *crf.marginals(), crf.entropy()]


@pytest.mark.parametrize(("tracks", "frames"), [(1, 400), (5, 333), (101, 337)])
def test_any_thread_count_gives_the_same_bits(source, tracks, frames, threads):
    lengths = [frames - 7 * track % frames for track in range(tracks)]
    case = Case(source, tracks, frames, dtype=torch.float32, lengths=lengths)
    threads(1)
    expected = everything(case)
    for count in 2, 3:
        threads(count)
        assert all(map(torch.equal, everything(case), expected))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_shared_tracks_write_all_of_their_gradients(dtype, threads, monkeypatch):
    monkeypatch.setattr(CpuLibrary, "on_huge_pages", lambda _, fresh: fresh.fill_(torch.nan))
    case = Case("inner_product", 3, 301, features=32, dtype=dtype, lengths=[301, 40, 250])
    threads(1)
    expected = everything(case)
    for count in 2, 5:
        threads(count)
        assert all(map(torch.equal, everything(case), expected))


def test_one_long_track_gives_the_same_bits_on_any_thread_count(threads):
    case = Case("inner_product", 1, 70_001, dtype=torch.float32, band=20)
    threads(1)
    expected = everything(case)
    threads(2)
    assert all(map(torch.equal, everything(case), expected))


@pytest.mark.parametrize("tracks", [1, 2])
def test_threads_that_run_ahead_of_a_slow_block_give_the_same_bits(tracks, threads):
    """Bounds dismiss nearly everything, but for a few blocks in which every onset counts."""
    q, k = torch.randn(2, tracks, 2000, 64, generator=torch.Generator().manual_seed(0)) / 8
    q[..., 0], k[..., 0] = 1, -1
    k[:, 700::500] = 0

    def results():
        leaves = [x.requires_grad_() for x in (q, k)]
        crf = SemiCRF.from_inner_product(*leaves, q[..., 1] - 9, lengths=[2000, 1500][:tracks])
        log_z, best = crf.log_partition(), crf.decode()
        return log_z, best.onset, best.offset, *torch.autograd.grad(log_z.sum(), leaves)

    threads(1)
    expected = results()
    for count in 2, 3, 3, 5:
        threads(count)
        assert all(map(torch.equal, results(), expected))


@pytest.mark.parametrize("band", [None, 48, 49, 97, 150])
@pytest.mark.parametrize("size", [0.01, 1.0])
def test_dismissed_tiles_change_nothing(band, size):
    """Only the track-last layout has column peaks, so another layout is the yardstick."""
    generator, frames = torch.Generator().manual_seed(0), 250
    lengths = torch.randint(90, frames + 1, (21,), generator=generator)
    duration = (torch.arange(frames) - torch.arange(frames)[:, None]).abs()
    # In steps of 1/8, so that there are ties.
    noise = (torch.randn(frames, frames, 21, generator=generator) * 8).round() / 8
    scores = noise * (8 * size * duration[..., None]).round().clamp(min=1) / 8
    scores = scores.masked_fill(noise < -1, -torch.inf).permute(2, 1, 0)
    skip = torch.zeros(21, frames - 1).masked_fill(noise[0, 1:].T < -2.5, -torch.inf)
    track_last, plain = (
        SemiCRF.from_scores(layout, skip, lengths=lengths, max_duration=band)
        for layout in (scores, scores.contiguous())
    )
    assert scores.stride(0) == 1
    for forward in False, True:
        assert track_last._viterbi(None, forward) == plain._viterbi(None, forward)
    torch.testing.assert_close(track_last.log_partition(), plain.log_partition(), rtol=2e-7, atol=0)
    torch.testing.assert_close(track_last.marginals(), plain.marginals(), rtol=0, atol=1e-6)


def test_calls_from_several_python_threads():
    cases = [Case("inner_product", 3, 200, dtype=torch.float32, seed=n) for n in range(8)]
    expected = list(map(everything, cases))
    with ThreadPoolExecutor(4) as pool:
        for results, wanted in zip(pool.map(everything, cases * 3), expected * 3, strict=True):
            assert all(map(torch.equal, results, wanted))


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no fork")
def test_calls_from_forked_loader_workers(threads):
    threads(2)
    cases = [Case("inner_product", 3, 200, seed=n) for n in range(4)]

    def solve(case):
        return case.crf(CPU).log_partition().detach()

    expected = list(map(solve, cases))  # so the parent's pool is running when it forks
    loader = torch.utils.data.DataLoader(
        cases, None, num_workers=2, collate_fn=solve, multiprocessing_context="fork", timeout=60
    )
    assert all(torch.equal(*pair) for pair in zip(loader, expected, strict=True))


def test_an_unknown_instruction_set_is_refused(monkeypatch):
    monkeypatch.setenv("SEMICRF_CPU_ISA", "avx1024")
    with pytest.raises(ValueError, match=r"SEMICRF_CPU_ISA is 'avx1024'.*portable"):
        SemiCRF.from_scores(torch.zeros(2, 2)).log_partition()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.filterwarnings("ignore:the gradient of log Z may be wrong")
def test_every_16_bit_value_is_read_and_written_exactly(dtype):
    values = torch.arange(-(2**15), 2**15, dtype=torch.int16).view(dtype)
    values = values[values.isfinite() & (values.abs() < 1e30)]
    scores = torch.full((len(values), 2, 2), -torch.inf, dtype=dtype)
    scores[:, 0, 1] = values
    scores.requires_grad_()
    only_path = SemiCRF.from_scores(scores, torch.full((len(values), 1), -torch.inf))
    log_z = only_path.log_partition()
    assert torch.equal(log_z, values.float())
    # Halfway between neighbours, where rounding goes to the even one.
    seed = (values.float() + values.roll(1).float()) / 2
    assert torch.equal(torch.autograd.grad(log_z, scores, seed)[0][:, 0, 1], seed.to(dtype))


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0)], ids=["dense", "track last"])
def test_a_large_dense_gradient_is_an_ordinary_tensor(order):
    frame = torch.arange(2200.0)
    scores = -(frame - frame[:, None]).repeat(2, 1, 1)
    scores = scores.permute(order).contiguous().permute(order).requires_grad_()
    log_prob = SemiCRF.from_scores(scores).log_prob([[(3, 2000)], []])
    (gradient,) = torch.autograd.grad(log_prob.sum(), scores)
    assert (gradient.stride(), gradient[0, 3, 2000]) == (scores.stride(), 1)
    gradient.untyped_storage().resize_(0)  # as FSDP frees a gradient
    assert gradient.untyped_storage().size() == 0


@measures_memory
def test_memory_is_linear_and_running_out_is_an_exception():
    script = """
        import resource, torch
        from semicrf_kernels import SemiCRF

        def crf(frames, features, dtype):
            q = torch.full((1, 1, 1), 0.1, dtype=dtype, requires_grad=True)
            q = q.expand(1, frames, features)
            return SemiCRF.from_inner_product(q, q, q[..., 0])

        crf(200, 4, torch.float32).log_partition().backward()
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + (300 << 20),) * 2)
        long = crf(20_000, 4, torch.float32)  # a T x T tensor would take 1.6 GB
        long.log_prob(long.decode()).backward()
        long.entropy(True).backward(), long.marginals(), long.sample(), long.topk(3)
        long = SemiCRF.from_band(torch.randn(1, 100_000, 8, requires_grad=True))
        (long.log_prob(long.decode()) + long.score(long.sample())).backward()
        long.topk(3)
        try:
            crf(20_000, 65_536, torch.bfloat16).log_partition()
        except MemoryError as error:
            print(error)
    """
    output = subprocess.check_output([sys.executable, "-c", textwrap.dedent(script)], text=True)
    assert "no memory for the scratch of log_sweep" in output


def test_terms_and_the_new_queries_give_the_same_bits_on_any_thread_count(kind, threads):
    case = Case(kind, 5, 333, dtype=torch.float32, terms=TERMS, table=(5, 90), size=0.3)

    def results():
        scores, sets = case.crf(CPU).topk(4)
        return [*everything(case), scores, sets[-1].offset]

    threads(1)
    expected = results()
    threads(3)
    assert all(map(torch.equal, results(), expected))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16], ids=str)
@pytest.mark.parametrize(("frames", "band"), [(1, None), (13, 4), (48, None)])
@pytest.mark.parametrize("isa", ["portable", "avx2", "avx512"])
def test_short_tracks_in_lanes_are_as_in_tiles(isa, frames, band, dtype, monkeypatch, threads):
    """Many short tracks of track-last scores have sweeps of their own."""
    if isa not in cpu_library().instruction_sets:
        pytest.skip(f"this processor has no {isa}")
    monkeypatch.setenv("SEMICRF_CPU_ISA", isa)
    lengths = [frames - track % min(frames, 7) for track in range(131)]
    case = Case("track_last", 131, frames, lengths=lengths, band=band, dtype=dtype, size=2.0)
    scores, skip = case.tensors
    chosen = case.targets()
    scores[3].triu_().mul_(300)
    scores[4] = scores[4].masked_fill(torch.rand(frames, frames) < 0.5, -torch.inf)
    scores[5] = skip[5] = -torch.inf  # no set is possible
    skip[6] = -torch.inf
    scores[7, 0, min(3, frames - 1)] = torch.nan

    def results(layout):
        leaves = [layout(scores).requires_grad_(), skip.clone().requires_grad_()]
        crf = case.crf(CPU, leaves)
        values = [crf.log_partition(), crf.log_prob(chosen), crf.entropy(True)]
        seed = torch.linspace(-1, 1, 131, dtype=values[0].dtype)
        gradients = [x for value in values for x in torch.autograd.grad(value, leaves, seed)]
        return [*values, *crf.marginals(), *gradients]

    threads(1)
    in_lanes = results(torch.clone)
    in_tiles = results(lambda x: x.clone(memory_format=torch.contiguous_format))
    others = torch.arange(131) != 7
    tolerance = {torch.float64: 1e-12, torch.float32: 1e-5, torch.bfloat16: 2**-7}
    assert in_lanes[0][7].isnan()
    for found, expected in zip(in_lanes, in_tiles, strict=True):
        error = tolerance[found.dtype]
        torch.testing.assert_close(found[others], expected[others], rtol=error, atol=error)
    threads(3)
    torch.testing.assert_close(results(torch.clone), in_lanes, rtol=0, atol=0, equal_nan=True)

"""The rule that gives a step to a kernel or to plain PyTorch."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from semicrf_kernels.layers import choice, chosen_build, int16_products, products_for


@pytest.mark.parametrize(
    ("builds", "expected"),
    [
        ((), None),
        (("portable",), None),
        (("portable", "avx2"), "avx2"),
        (("portable", "avx2", "avx_vnni"), "avx_vnni"),
        (choice.BUILDS, "avx512_vnni"),
    ],
)
def test_the_processor_alone_decides(builds, expected, monkeypatch):
    monkeypatch.delenv("SEMICRF_CPU_ISA", raising=False)
    monkeypatch.setattr(choice, "runnable_builds", lambda: builds)
    assert chosen_build() == expected


def test_it_is_held_to_an_instruction_set_as_the_op_is(monkeypatch):
    monkeypatch.setenv("SEMICRF_CPU_ISA", "portable")
    assert chosen_build() == "portable"


def test_plain_pytorch_takes_all_but_ordinary_float32_on_the_cpu(monkeypatch):
    monkeypatch.setenv("SEMICRF_CPU_ISA", "portable")
    x = torch.ones(3)
    assert products_for(x, None) is not None
    for other in x.double(), x.bfloat16(), x.to("meta"), x[:0]:
        assert products_for(x, other) is None
    with torch.autocast("cpu", torch.bfloat16):
        assert products_for(x) is None
    is_plain = torch.vmap(lambda row: row * (products_for(row) is None))
    assert is_plain(x).all()


def test_int16_holds_for_its_own_block_and_thread_alone(monkeypatch):
    monkeypatch.setenv("SEMICRF_CPU_ISA", "portable")
    x = torch.ones(3)
    with int16_products(), ThreadPoolExecutor(1) as pool:
        assert products_for(x).is_int16
        assert not pool.submit(products_for, x).result().is_int16
    assert not products_for(x).is_int16

"""Runs a few lines of PTX as a kernel."""

import struct

from benchmarks.gpu.simulator.decoding import decode
from benchmarks.gpu.simulator.launching import SCHEDULES, Simulator

_REGISTERS = ".reg .pred %p<10>; .reg .b32 %r<20>, %f<10>; .reg .b64 %rd<10>;"


def run(body, *tensors, blocks=1, threads=32, schedule="shuffled"):
    """%rd0, %rd1 and so on point into the tensors, each at 4 bytes times the thread's index."""
    numbers = range(len(tensors))
    parameters = ",\n".join(f".param .u64 tensor{n}" for n in numbers)
    pointers = "".join(
        f"ld.param.u64 %rd{n}, [tensor{n}]; mad.wide.u32 %rd{n}, %tid.x, 4, %rd{n};\n"
        for n in numbers
    )
    text = f".entry snippet({parameters})\n{{\n{_REGISTERS}\n{pointers}{body};\nret;\n}}\n"
    kernel = decode(text, "snippet")
    arguments = [struct.pack("q", tensor.data_ptr()) for tensor in tensors]
    simulator = Simulator(SCHEDULES[schedule])
    with simulator.seeing(*tensors):
        simulator.launch(kernel, blocks, threads, arguments)

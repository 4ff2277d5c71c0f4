"""A transcriber in a worker process."""

import pickle
import subprocess
import sys

import pytest

from semicrf_model import Transcriber


@pytest.mark.parametrize("precision", ["float32", "bfloat16", "int16"])
def test_a_transcriber_pickles_in_any_precision(untrained, pieces, precision):
    transcriber = Transcriber.from_pretrained(untrained, precision=precision, mode="fast")
    copy = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(transcriber))))
    expected = transcriber.transcribe(pieces / "0.wav")
    assert expected.events
    assert copy.transcribe(pieces / "0.wav") == expected


def test_a_later_version_is_refused(untrained):
    transcriber = Transcriber.from_pretrained(untrained)
    with pytest.raises(ValueError, match="format version 2"):
        transcriber.__setstate__(transcriber.__getstate__() | {"version": 2})


@pytest.mark.parametrize("method", ["spawn", "fork"] if sys.platform == "linux" else ["spawn"])
def test_the_manuals_pool_after_use(untrained, pieces, method):
    script = """if True:
        import multiprocessing, sys, torch
        from semicrf_model import Transcriber
        weights, audio, method = sys.argv[1:]
        torch.set_num_threads(2)
        transcriber = Transcriber.from_pretrained(weights, precision="int16", device="cpu")
        expected = len(transcriber.transcribe(audio).events)
        context = multiprocessing.get_context(method)
        with context.Pool(1, initializer=torch.set_num_threads, initargs=(1,)) as pool:
            (found,) = pool.map(transcriber.transcribe, [audio])
        assert len(found.events) == expected > 0"""
    command = [sys.executable, "-c", script, untrained, pieces / "0.wav", method]
    subprocess.run(command, check=True, timeout=120)

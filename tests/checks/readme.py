"""`python readme.py`, in a clone and an empty environment: runs the README's commands in order.

The recordings that they name are the synthesised piece. `make test` is left to CI.
"""

import re
import subprocess
import sys
from pathlib import Path

ENCODE = """
import av, sys
with av.open("piece.wav") as source, av.open(sys.argv[1], "w") as target:
    stream = target.add_stream("mp3" if sys.argv[1].endswith("mp3") else "aac", rate=44100)
    for frame in [*source.decode(audio=0), None]:
        target.mux(stream.encode(frame))
"""


def run(line):
    print(f"$ {line}", flush=True)
    subprocess.run(line, shell=True, check=True)


def provide_recordings(line):
    for name in re.findall(r"recording\.\w+", line):
        if not Path("piece.wav").exists():
            run("semicrf synthesise piece.wav")
        subprocess.run([sys.executable, "-c", ENCODE, name], check=True)


blocks = re.findall(r"```(\w+)\n(.*?)```", Path("README.md").read_text(encoding="utf-8"), re.DOTALL)
assert blocks[0][1].startswith("pip install"), "the README does not begin with its install line"
for language, code in blocks:
    if language == "python":
        subprocess.run([sys.executable, "-W", "error::RuntimeWarning", "-c", code], check=True)
        continue
    for line in code.splitlines():
        if not line.startswith("make test"):
            provide_recordings(line)
            run(line)
for name in "notes.mid", "notes.png", "build/demo/transcribed.png":
    assert Path(name).stat().st_size > 100, name

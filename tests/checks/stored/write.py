"""`python tests/checks/stored/write.py COMMIT.zip`: stores the samples with the installed release.

Run it once for each release, in an environment that has that release. What the release itself
cannot store and open again is left out.
"""

import io
import json
import pickle
import sys
import zipfile

import samples
import torch


def saved(value, save=torch.save):
    file = io.BytesIO()
    save(value, file)
    return file.getvalue()


def opens_with_weights_only(data):
    try:
        torch.load(io.BytesIO(data), weights_only=True)
    except pickle.UnpicklingError:
        return False
    return True


def exported(query):
    """The stored program, and what it gives for other arguments than its example."""
    program = torch.export.export(samples.Program(query), samples.program_arguments(phase=0))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # it holds the paths of the machine that wrote it
    data = saved(program, torch.export.save)
    loaded = torch.export.load(io.BytesIO(data)).module()
    return data, samples.observe(loaded(*samples.program_arguments(phase=1)))


def main(path):
    files = {}
    expected = {}
    weights_only = []
    for name, value in samples.objects().items():
        files[f"{name}.pickle"] = pickle.dumps(value)
        files[f"{name}.pt"] = saved(value)
        expected[f"{name}.pickle"] = expected[f"{name}.pt"] = samples.observe(value)
        if opens_with_weights_only(files[f"{name}.pt"]):
            weights_only.append(f"{name}.pt")
    for name, query in samples.QUERIES.items():
        try:
            files[f"{name}.pt2"], expected[f"{name}.pt2"] = exported(query)
        except Exception as error:
            print(f"left out the program {name}: {type(error).__name__}")
    index = {"torch": torch.__version__, "files": list(files), "weights_only": weights_only}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_LZMA) as archive:
        archive.writestr("index.json", json.dumps(index))
        archive.writestr("expected", saved(expected))
        for name, data in files.items():
            archive.writestr(name, data)


if __name__ == "__main__":
    main(sys.argv[1])

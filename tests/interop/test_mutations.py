"""Damage to a file that brds parses itself ends in a model or in one line, and in little memory."""

import io
import json
import random
import re
import shutil
import tracemalloc
import zipfile

import numpy as np
import pytest
import scipy.io.wavfile

import brds
from brds.configs.data import Data
from brds.datasets.series import sequences
from brds.interop import found, models, zips
from tests.interop import test_json

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

MUTANTS, MOST_BYTES = 60, 100 * 2**20


def mutated(content, rng, places=None):
    """`places` are where the structure is, in a file that is mostly weights."""
    data = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 5])):
        place = rng.choice(places or range(len(content))) % len(data)
        new = rng.choice([bytes([rng.randrange(256)]), b"\0", b"\xff\xff\xff\x7f", b"\1", b"9"])
        data[place : place + len(new)] = new
    return bytes(data[: rng.randrange(len(data))] if rng.random() < 0.1 else data)


def in_its_pickle(content, rng):
    """Otherwise the archive's checksum would catch it all."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        name = next(name for name in archive.namelist() if name.endswith("data.pkl"))
        return zips.with_entries(content, {name: mutated(archive.read(name), rng)})


def in_its_values(content, rng):
    value = rng.choice(
        list(re.finditer(r'-?\d[\d.e-]*|"\w*"|null', text := content.decode()))[
            :: rng.choice([1, 99])
        ]
    )
    new = rng.choice(
        ["null", "[]", "{}", '"x"', "-1", "0", "1e999", "NaN", "1" + "0" * 12, "[[1]]"]
    )
    return (text[: value.start()] + new + text[value.end() :]).encode()


def use(model):
    imported = models.read(model)
    imported.rewrite(found.entries(imported.layers))


def assert_survives(path, mutate, use=use, model=None, mutants=MUTANTS):
    content, rng, refused = path.read_bytes(), random.Random(0), 0
    use(model or path)
    tracemalloc.start()
    try:
        for _ in range(mutants):
            path.write_bytes(mutate(content, rng))
            try:
                use(model or path)
            except brds.BrdsError as error:
                assert "\n" not in str(error) and len(str(error)) < 600
                refused += 1
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()
    assert refused


@pytest.mark.parametrize("make", [test_json.nam, test_json.rtneural, test_json.state_dict])
@pytest.mark.parametrize("mutate", [mutated, in_its_values])
def test_json(tmp_path, make, mutate):
    (path := tmp_path / "a.json").write_text(json.dumps(make()))
    assert_survives(path, mutate)


@pytest.mark.parametrize("kind", ["zip", "legacy", "script", "safetensors"])
def test_pytorch(tmp_path, kind):
    torch = pytest.importorskip("torch")
    model, path = torch.nn.GRU(2, 2, bidirectional=True), tmp_path / "a.pt"
    if kind == "script":
        torch.jit.script(model).save(path)
    elif kind == "safetensors":
        pytest.importorskip("safetensors.torch").save_file(model.state_dict(), path)
    else:
        torch.save(model, path, _use_new_zipfile_serialization=kind == "zip")
    assert_survives(path, in_its_pickle if kind in ("zip", "script") else mutated)


@pytest.mark.parametrize("name", ["mnist_lstm.tflite", "dtln_aec.tflite"])
def test_tflite(real_data, tmp_path, name):
    (path := tmp_path / name).write_bytes((real_data / "zoo" / name).read_bytes())
    tables = [*range(200), *range(-(2500 if "mnist" in name else 20_000), 0)]
    assert_survives(path, lambda content, rng: mutated(content, rng, tables), mutants=30)


def test_a_saved_models_index(real_data, tmp_path):
    folder = shutil.copytree(
        real_data / "zoo/gesture_savedmodel", tmp_path / "a", copy_function=shutil.copyfile
    )
    assert_survives(folder / "variables/variables.index", mutated, models.read, folder)


def test_a_table_and_a_wav(tmp_path):
    (tmp_path / "a.csv").write_text("left,right\n" + "0.5,-1e-3\n" * 9)
    scipy.io.wavfile.write(tmp_path / "a.wav", 8000, np.ones((9, 2), np.int16))
    for name in ("a.csv", "a.wav"):
        assert_survives(tmp_path / name, mutated, lambda path: sequences.read(path, 2, Data()))

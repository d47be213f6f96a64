import json
import re
import shutil

import numpy as np
import pytest

import brds
from brds.hw import bundle
from brds.hw.arithmetic.activations import Table
from brds.hw.arithmetic.datapath import Datapath
from brds.hw.design import memories
from brds.hw.design.block import Side
from brds.hw.design.building import Plan, build
from brds.hw.design.geometry import Geometry
from brds.hw.design.layer import Formats
from brds.hw.design.signal_graph import TABLES
from tests.helpers import FIXTURES
from tests.hw.reference import Reference


def test_memory_layout_of_the_papers_figure_8(tmp_path):
    """H = 4, Spar_h = 50%, R_h = 2. A weight's hex digits are its gate, row and column, from 1."""
    kept = np.array([[1, 0, 1, 0], [0, 1, 0, 1], [0, 0, 1, 1], [1, 0, 0, 1]] * 4, bool)
    gate, row, column = np.mgrid[1:5, 1:5, 1:5].reshape(3, 16, 4)
    w_h = 0x100 * gate + 0x10 * row + column
    w_h[15, 3] = 0  # Kept, so it holds its place.
    plan = Plan(
        Geometry(1, 4, keep_x=1, keep_h=2, lanes_x=1, lanes_h=2, engines=1),
        Formats(*[0] * 7),
        dict.fromkeys(TABLES, Table(np.array([1, -1]), np.array([2, 3]), shift=0)),
        columns=[np.zeros((16, 1), np.int32), memories.stored_columns(kept)],
        bias_offset=np.zeros(16),
        least=(Side(12, 1), Side(12, 1)),
    )
    weights = brds.LayerWeights(np.ones((16, 1)), w_h, bias=np.arange(16.0))
    bundle.save(
        build(Datapath.paper(12), (plan,), (weights,)), np.ones((8, 1), int), tmp_path / "hw"
    )

    def lines(name):
        return (tmp_path / "hw/layer0" / name).read_text().split()

    # A unit's four gates are at consecutive addresses, and lane 0 is on the right.
    assert lines("wh_q0.mem") == [
        *("113111", "213211", "313311", "413411"),
        *("124122", "224222", "324322", "424422"),
        *("134133", "234233", "334333", "434433"),
        *("144141", "244241", "344341", "000441"),
    ]
    gaps = [(0, 1), (1, 1), (2, 0), (0, 2)]  # Zeros before each weight, in two bits each.
    assert lines("adh_q0.mem") == [
        f"{second << 2 | first:x}" for first, second in gaps for _ in "figo"
    ]
    assert [int(word, 16) for word in lines("b_q0.mem")[:8]] == [0, 4, 8, 12, 1, 5, 9, 13]
    assert lines("sigmoid.mem") == ["001002", "fff003"]


def test_golden_vectors_follow_from_the_memories(finished_run):
    reference = Reference(finished_run / "hw")
    for layer in reference.manifest["layers"]:
        x, h, c = (np.array(reference.memory(layer, name)) for name in "xhc")
        x = x.reshape(-1, layer["input_size"])
        assert len(x) >= 8 and len(np.unique(h)) > 100
        found_h, found_c, _ = reference.run_layer(layer, x.tolist())
        assert np.array_equal(np.ravel(found_h), h.ravel())
        assert np.array_equal(np.ravel(found_c), c.ravel())


def test_vendor_formats_hold_the_same_words(finished_run):
    coes = list(finished_run.glob("hw/layer*/*.coe"))
    assert len(coes) == 2 * (5 * 4 + 3)
    for coe in coes:
        words = coe.with_suffix(".mem").read_text().split()
        radix, vector, rest = re.sub(r"\s", "", coe.read_text()).split(";")
        assert (radix, rest) == ("memory_initialization_radix=16", "")
        assert vector == "memory_initialization_vector=" + ",".join(words)
        mif = coe.with_suffix(".mif").read_text()
        entries = re.findall(r"(\w+) : (\w+);", mif)
        assert [(int(address, 16), word) for address, word in entries] == list(enumerate(words))
        assert f"DEPTH = {len(words)};" in mif and mif.endswith("END;\n")
        assert (int(re.findall(r"WIDTH = (\d+)", mif)[0]) + 3) // 4 == len(words[0])


@pytest.fixture
def folder(finished_run, tmp_path):
    return shutil.copytree(finished_run / "hw", tmp_path / "hw")


def edit_manifest(folder, edit):
    manifest = json.loads((folder / "manifest.json").read_text())
    edit(manifest)
    (folder / "manifest.json").write_text(json.dumps(manifest))


def flip_a_bit(text):
    end = text.index("\n")
    return f"{text[: end - 1]}{int(text[end - 1], 16) ^ 1:x}{text[end:]}"


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("wh_q1.mem", lambda text: text[: text.rindex("\n", 0, -1) + 1], "cut off"),
        ("wh_q1.mem", lambda text: text[:-3], "bits wide"),
        ("adx_q0.mem", lambda text: "", "cut off"),
        ("b_q2.mem", lambda text: text + "0000\n", "not 20"),
        ("sigmoid.mem", lambda text: "x" + text[1:], "not hexadecimal"),
        ("wx_q3.mem", flip_a_bit, "checksum"),
        ("h.mem", lambda text: text[:50], "cut off"),
        ("tanh_c.mem", None, "missing"),
    ],
)
def test_a_damaged_memory_is_refused_by_name(folder, name, damage, cause):
    path = folder / "layer1" / name
    path.write_text(damage(path.read_text())) if damage else path.unlink()
    with pytest.raises(brds.BrdsError, match=f"{name}.*{cause}"):
        brds.hw.load(folder)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda m: m.update(format=99), "newer"),
        (lambda m: m.pop("format"), "format"),
        (lambda m: m.update(bits=64), "bits"),
        (lambda m: m.update(rounding="up"), "mode"),
        (lambda m: m.update(bits="16"), "in bits, it has the wrong type"),
        (lambda m: m.update(layers=[]), "no layers"),
        (lambda m: m.update(layers=[3], format=1), r"in layers\[0\]"),
        (lambda m: m.update(layers=3, format=1), "in layers, it has the wrong type"),
        (lambda m: m["layers"][1].update(keep_x=2.5), r"layers\[1\].keep_x"),
        (lambda m: m["layers"][0].update(gap_bits_h=32), "gap_bits_h, 32 is not 0 to 31"),
        (lambda m: m["layers"][0].update(cell=None), "cell, it has the wrong type"),
        (lambda m: m["layers"][0]["frac"].pop("gate"), "frac, gate is missing"),
        (lambda m: m["layers"][0]["tables"].pop("tanh_c"), "tanh_c.segments, it is missing"),
        (lambda m: m["layers"][0].pop("lanes_h"), "lanes_h"),
        (lambda m: m["layers"][0].update(engines=0), "engines"),
        (lambda m: m["layers"][0].update(name="../layer0"), "folder name"),
        (lambda m: m["layers"][0]["frac"].update(z=60), "shift"),
        (lambda m: m["layers"][1]["frac"].update(x=20), "below"),
        (lambda m: m["layers"][0]["tables"]["sigmoid"].update(segments=24), "power of two"),
    ],
)
def test_a_damaged_manifest_is_refused(folder, edit, cause):
    edit_manifest(folder, edit)
    with pytest.raises(brds.BrdsError, match=f"manifest.json.*{cause}") as refusal:
        brds.hw.load(folder)
    assert "\n" not in str(refusal.value)


def test_an_old_manifest_is_exported_in_todays_format_with_only_the_keys_that_apply(tmp_path):
    shutil.unpack_archive(FIXTURES / "format_1.tar.gz", tmp_path, filter="data")
    bundle.copy_with_new_kit(tmp_path / "format_1/hw", tmp_path / "copy")
    manifest = json.loads((tmp_path / "copy/manifest.json").read_text())
    (layer,) = manifest["layers"]
    assert (manifest["format"], layer["cell"]["kind"]) == (4, "lstm")
    assert not {"head", "sends", "projection_size", "max_steps"} & {*manifest, *layer}
    np.testing.assert_equal(brds.hw.load(tmp_path / "copy"), brds.hw.load(tmp_path / "format_1/hw"))


def test_a_cut_off_manifest_is_refused(folder):
    path = folder / "manifest.json"
    path.write_text(path.read_text()[:200])
    with pytest.raises(brds.BrdsError, match=r"manifest\.json is not valid JSON"):
        brds.hw.load(folder)


def test_an_address_past_the_row_is_refused_even_without_checksums(folder):
    layer = Reference(folder).manifest["layers"][0]
    path = folder / "layer0/adx_q2.mem"
    first, *rest = path.read_text().split()
    largest = 2 ** (layer["lanes_x"] * layer["gap_bits_x"]) - 1
    path.write_text("\n".join([f"{largest:0{len(first)}x}", *rest]))
    with pytest.raises(brds.BrdsError, match=r"adx_q2\.mem points past"):
        brds.hw.load(folder, checksums=False)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_bundle_saved_on_windows_loads_the_same(folder, encoding):
    clean = brds.hw.load(folder)
    for path in [*folder.glob("*/*.mem"), folder / "manifest.json"]:
        text = path.read_text().upper() if path.suffix == ".mem" else path.read_text()
        path.write_bytes(text.rstrip().replace("\n", "\r\n").encode(encoding))
    np.testing.assert_equal(brds.hw.load(folder), clean)

"""A whole network in floats, the emulator, the program, C and RTL, against each other."""

import functools
import shutil
import subprocess

import numpy as np
import pytest

from brds import BrdsError, hw
from brds.hw.bundle import whole as bundle
from brds.hw.network import building, chain, emulator, instructions
from brds.hw.network.engine import Engine
from brds.hw.network.instructions import Instruction, Line
from brds.hw.tools import simulators, verification
from brds.nn.network import blocks, floats
from tests.helpers import mostly_slow
from tests.hw.engine_reference import run_chain
from tests.hw.random_networks import random_design, random_network

SEEDS = range(12)
needs_icarus = pytest.mark.skipif(
    "icarus" not in simulators.available(), reason="no Icarus Verilog"
)
needs_verilator = pytest.mark.skipif(
    "verilator" not in simulators.available(), reason="no Verilator"
)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The bundle of a seed, whose golden inputs include the highest and the lowest words."""

    @functools.cache
    def folder(seed):
        design, _, x = random_design(seed)
        words, limit = (
            design.network.to_words(np.concatenate(x)[:4]),
            2 ** (design.network.bits - 1),
        )
        words[2] = np.where(words[2] > 0, limit - 1, -limit)
        bundle.save(
            bundle.Bundle(design, words, {}), path := tmp_path_factory.mktemp("chip") / "hw"
        )
        return path

    return folder


def test_the_seeds_have_every_kind_of_block():
    found = {type(block) for seed in SEEDS for block in random_network(seed)[0].graph.blocks}
    assert found == set(blocks.KINDS.values())


@pytest.mark.parametrize("seed", mostly_slow(SEEDS, 4))
def test_the_program_gives_the_emulators_words(saved, seed):
    design, x, _ = bundle.load(saved(seed))
    (emulated,) = emulator.run(design.network, [x])
    assert run_chain(saved(seed), x.tolist()) == emulated.tolist()
    assert len(np.unique(emulated)) > 4


@pytest.mark.parametrize("seed", mostly_slow(range(6)))
def test_wide_words_are_near_floating_point(seed):
    design, network, x = random_design(seed, (16, 20, 30))
    wanted = np.stack(floats.Runner(network.graph)(network.matrices, x))
    found = np.stack(emulator.run_floats(design.network, x))
    assert np.linalg.norm(found - wanted) < 2e-3 * np.linalg.norm(wanted)


def test_a_long_sequence_goes_on_from_batch_to_batch():
    design, network, _ = random_design(1)
    x = np.random.default_rng(0).normal(size=(600, 3)).astype(np.float32)
    at_once = emulator.advance(design.network, design.network.to_words(x[:, None]), {}).outputs
    _, in_batches = emulator.run(
        design.network, [design.network.to_words(one) for one in (x[:7], x)]
    )
    np.testing.assert_array_equal(in_batches, at_once.words[0, ..., 0].T)
    wanted, _ = floats.advance(network.graph, network.matrices, x[:, None], {}, None)
    _, found = floats.Runner(network.graph)(network.matrices, [x[:7], x])
    np.testing.assert_allclose(found, wanted[:, 0], atol=1e-3)


@pytest.mark.skipif(not (shutil.which("cc") and shutil.which("make")), reason="no C compiler")
@pytest.mark.parametrize("seed", mostly_slow(SEEDS))
def test_the_c_model_gives_the_emulators_words(saved, seed):
    strict = "CFLAGS=-O1 -Werror -fsanitize=undefined -fno-sanitize-recover"
    done = subprocess.run(
        ["make", "-sC", saved(seed) / "c", "check", strict], capture_output=True, text=True
    )
    assert done.stdout.startswith("PASS"), done.stderr


@needs_icarus
@pytest.mark.parametrize("seed", mostly_slow((1, 0, 2, 3, 5, 7, 9, 11), 1))
def test_the_rtl_gives_the_emulators_words_in_the_modelled_cycles(saved, seed):
    loaded = bundle.load(saved(seed))
    words = 2 * len(loaded.golden_x) * loaded.design.network.graph.outputs.size
    assert verification.verify_network(saved(seed), loaded, "icarus") == ("icarus", words)


@needs_icarus
@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 5, 7])
def test_a_chain_is_no_faster_than_its_modelled_cycles(saved, tmp_path, seed):
    """The testbench allows fewer cycles of a chain, so it is told of one fewer, and must object."""
    folder, loaded = shutil.copytree(saved(seed), tmp_path / "hw"), bundle.load(saved(seed))
    cycles, package = loaded.design.chain.cycles_per_step, folder / "rtl/brds_accelerator_pkg.sv"
    assert loaded.design.chain.cuts
    package.write_text(package.read_text().replace(f"STEP = {cycles};", f"STEP = {cycles - 1};"))
    with pytest.raises(BrdsError, match=f"a step took {cycles} cycles"):
        verification.verify_network(folder, loaded, "icarus")


@pytest.mark.parametrize("seed", mostly_slow((1, 2, 4)))
def test_a_rate_gets_the_fewest_engines_that_reach_it(seed):
    network = random_design(seed)[0].network
    cut_at = functools.cache(lambda cuts: building.build(network, 1, cuts).chain)
    slowest, fastest = cut_at(()).cycles_per_step, chain.at_the_rate(cut_at, 0)
    alone = chain.with_fewest_lanes(*cut_at(()).engines, 0).cycles_per_step
    assert chain.at_the_rate(cut_at, slowest).lanes == (1,)
    assert not chain.at_the_rate(cut_at, alone).cuts
    found = chain.at_the_rate(cut_at, alone - 1)
    assert len(found.engines) == 2 and fastest.cycles_per_step <= found.cycles_per_step < alone
    assert chain.at_the_rate(cut_at, alone, fits=lambda one: bool(one.cuts)).cuts


@needs_verilator
@pytest.mark.parametrize("seed", [0, 4, 5])
def test_the_rtl_passes_verilators_lint(saved, seed):
    sources = simulators.design_sources(saved(seed))
    done = simulators.verilator(
        ["--lint-only", "-Wall", "--top-module", "brds_top", *sources], saved(seed)
    )
    assert done.returncode == 0, done.stderr


@needs_icarus
@pytest.mark.slow
def test_a_changed_weight_shows_in_the_rtl(saved, tmp_path):
    folder = shutil.copytree(saved(1), tmp_path / "hw")
    path = folder / "engine0/weights.mem"
    path.write_text("".join(f"{'0' * len(line)}\n" for line in path.read_text().split()))
    with pytest.raises(BrdsError, match="first differs from the emulator at the outputs"):
        verification.verify_network(folder, bundle.load(saved(1)), "icarus")


def test_the_bytes_are_those_of_the_memory_files(saved):
    built, bits = bundle.load(saved(2)).design.chain, 0
    for number, engine in enumerate(built.engines):
        for name, (width, _) in engine.memories.items():
            bits += width * len((saved(2) / f"engine{number}/{name}.mem").read_text().split())
    assert built.stored_bytes == -(-bits // 8)
    assert built.by_block(Engine.bytes_by_block).total() == pytest.approx(bits / 8, abs=32)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("network.json", None, "missing"),
        ("network.safetensors", "x", "has changed"),
        ("engine0/scales.mem", "000\n", "cut off"),
        ("manifest.json", '{"format": 9, "datapath": "network"}', "upgrade"),
    ],
)
def test_a_damaged_bundle_is_refused(saved, tmp_path, name, content, cause):
    path = shutil.copytree(saved(1), tmp_path / "hw") / name
    path.write_text(content) if content else path.unlink()
    with pytest.raises(BrdsError, match=f"{path.name}.*{cause}"):
        bundle.load(tmp_path / "hw")


def test_the_loader_of_a_stack_names_that_of_a_whole_model(saved):
    with pytest.raises(BrdsError, match=r"brds\.load_chip"):
        hw.load(saved(1))


def visited(listing):
    """Every (a, b, y) that loops go through, in order."""
    found, body = [], []
    for _, last in listing:
        body.append(last._asdict())
        for i in range(last.repeats):
            for f in body:
                steps = range(f["length"])
                found += [
                    [f[k] + i * f[f"{k}_step"] + n * f[f"{k}_stride"] for k in "aby"] for n in steps
                ]
        body = [] if last.repeats else body
    return found


@pytest.mark.parametrize("seed", range(20))
def test_loops_go_through_any_addresses_in_order(seed):
    rng = np.random.default_rng(seed)
    shape = 3, *rng.integers(1, 9, 2)
    regular = np.arange(np.prod(shape)).reshape(shape) * rng.integers(-2, 3, (3, 1, 1))
    assert len(instructions.loops([Line(Instruction(0), regular)])) == 1
    line = Line(Instruction(0), np.where(rng.random(shape) < 0.1, 0, regular))
    wanted = line.addresses.reshape(3, -1).T.tolist()
    assert visited(instructions.loops([line])) == wanted
    assert visited(instructions.loops([instructions.folded(line)])) == wanted

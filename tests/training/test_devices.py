"""Several devices, several hosts, and accelerators that are not here."""

import contextlib
import os
import re
import socket
import subprocess
import sys
import threading
import time
import types

import jax
import numpy as np
import pytest
import safetensors.numpy

import brds
from brds.hw import emulator
from brds.nn.weights import LayerState
from brds.pruning import patterns, refit
from brds.stages.assembly import load_task, trainer_for
from brds.support import xla
from brds.training import parallel
from brds.training.model import outline
from brds.training.scoring import Evaluator
from tests.helpers import TINY, results, tiny_config
from tests.hw.random_bundles import write_random_bundle

RUN = "-m", "brds", "run", *TINY, "--config.hw.widths=", "--config.hw.multipliers=2"


def start(*arguments, devices=1):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *map(str, arguments)], env=environment, **pipes)


def finish(*processes):
    try:
        printed = [process.communicate(timeout=1200) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes), printed
    return [out for out, _ in printed]


def assert_matches(workdir, finished_run):
    found, wanted = results(workdir), results(finished_run)
    assert found["dense"]["valid"] == pytest.approx(wanted["dense"]["valid"], rel=1e-3)
    for one, other in zip(found["candidates"], wanted["candidates"], strict=True):
        assert (one["keep_x"], one["steps"]) == (other["keep_x"], other["steps"])
        assert one["valid"] == pytest.approx(other["valid"], rel=1e-3)
    ours, theirs = (
        safetensors.numpy.load_file(w / "pruned.safetensors") for w in (workdir, finished_run)
    )
    np.testing.assert_allclose(ours["output.weight"], theirs["output.weight"], atol=1e-2)


@pytest.mark.slow
def test_devices_that_divide_neither_the_batch_nor_the_candidates(finished_run, tmp_path):
    finish(start(*RUN, f"--workdir={tmp_path}", devices=3))
    assert_matches(tmp_path, finished_run)


WORK_A_DEVICE = """
import numpy as np, jax
from brds.training import loop, parallel
from brds.stages.assembly import load_task, trainer_for
from tests.helpers import tiny_config
config = tiny_config(train__batch_size=256, train__unroll=2)
task = load_task(config)
trainer = trainer_for(task, config)
state = jax.tree.map(lambda part: np.zeros(part.shape, part.dtype), trainer.outline)
for width in (1, 4):
    arguments = parallel.scatter([state], width), task.train_batch(0), np.int32(0), np.float32(0)
    print(trainer.step.lower(*arguments).compile().memory_analysis().temp_size_in_bytes)
"""


@pytest.mark.slow
def test_each_device_holds_only_its_share_of_the_work():
    one, four = (finish(start("-c", WORK_A_DEVICE, devices=n))[0].split() for n in (1, 4))
    for whole, share in zip(one, four, strict=True):
        assert int(share) < 0.4 * int(whole)


# A host whose view of the shared disk never shows the scores that the leader has written.
BLIND = """
from brds import cli
from brds.support import files
real = files.read_json
files.read_json = lambda path: {} if path.name == "journal.json" else real(path)
cli.main()
"""


@pytest.mark.slow
def test_two_hosts_resume_after_a_sigterm_and_a_kill_and_match_one(finished_run, tmp_path, request):
    def both():
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            cluster = f"--coordinator=127.0.0.1:{free.getsockname()[1]}", "--num_processes=2"
        command = *RUN, f"--workdir={tmp_path}", *cluster
        pair = start(*command, "--process_id=0"), start("-c", BLIND, *command[2:], "--process_id=1")
        for host in pair:
            request.addfinalizer(host.kill)
        return pair

    def wait_for(name, leader):
        deadline = time.monotonic() + 600
        while not (tmp_path / name).exists():
            assert leader.poll() is None, leader.communicate()
            assert time.monotonic() < deadline, f"the hosts never wrote {name}"
            time.sleep(0.002)

    pair = both()
    wait_for("metrics.jsonl", pair[0])
    pair[1].terminate()
    assert all("stopped at a checkpoint" in host.communicate(timeout=300)[1] for host in pair)

    leader, follower = both()
    wait_for("checkpoints/search/journal.json", leader)
    follower.kill()
    follower.communicate()
    leader.communicate(timeout=600)
    assert leader.returncode != 0 and "best" not in results(tmp_path)

    printed = finish(*both())
    assert "report.html" in printed[0] and "report.html" not in printed[1]
    assert_matches(tmp_path, finished_run)
    writers = {path.name for path in tmp_path.glob("checkpoints/pruned/0/ocdbt.process_*")}
    assert writers == {"ocdbt.process_0", "ocdbt.process_1"}
    assert brds.hw.load(tmp_path / "hw").bits == 16


@pytest.mark.parametrize(("count", "is_split"), [(1, True), (2, False)])
def test_cpus_split_a_batch_only_within_one_host(monkeypatch, count, is_split):
    monkeypatch.setattr(jax, "device_count", lambda: 2)
    monkeypatch.setattr(parallel.hosts, "count", lambda: count)
    x, state = np.zeros((3, 2, 1), "f4"), LayerState(*np.zeros((2, 2, 1), "f4"))

    def run(x):
        return parallel.over_batch(lambda _, x, state, valid: (x, state), (), x, state, x[..., 0])

    assert ("shard_map" in str(jax.make_jaxpr(run)(x))) == is_split


def test_half_a_cluster_is_refused(brds, tmp_path):
    brds("run", *TINY, f"--workdir={tmp_path}", "--process_id=1").assert_refused("--coordinator")


def lowered(function, *arguments, platform):
    return jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()


each_accelerator = pytest.mark.parametrize("platform", ["cuda", "tpu"])


@each_accelerator
@pytest.mark.parametrize("name", ["row", "unstructured", "block", "bank"])
def test_the_pruners_lower(platform, name):
    pruner = jax.vmap(patterns.find_pattern(name, 4, 64), (None, 0))
    assert "xi1>" in lowered(
        pruner, np.zeros((64, 40), "f4"), np.arange(3, dtype="i4"), platform=platform
    )


@each_accelerator
@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_the_sweep_step_lowers(platform, precision):
    config = tiny_config(precision=precision)
    trainer = trainer_for(load_task(config), config)
    group = jax.tree.map(lambda part: np.zeros((3, *part.shape), part.dtype), trainer.outline)
    arguments = group, trainer.task.train_batch(0), np.int32(0), np.float32(0)
    assert ("bf16" in lowered(trainer.step, *arguments, platform=platform)) == (
        precision == "bfloat16"
    )


@each_accelerator
def test_every_product_of_the_refit_asks_for_full_precision(platform):
    from brds.pruning.criteria import REFIT, Measured
    from brds.search import statistics

    layers = outline(load_task(tiny_config()), tiny_config().model).model.lstm[:1]

    def whole(layers, x, valid):
        ((mean, scatter),) = statistics.moments(layers, x, valid)
        problem = refit.prepare(mean, scatter)
        return REFIT.prune(layers[0], Measured([problem]), (3, 5), 1, lambda scores, _: scores > 0)

    program = lowered(
        whole, layers, np.zeros((5, 2, 12), "f4"), np.ones((5, 2), bool), platform=platform
    )
    products = [
        line
        for line in program.splitlines()
        if "dot_general" in line and " = " in line and "stablehlo" in line
    ]
    assert len(products) >= 5 and all("HIGHEST" in line for line in products)


@each_accelerator
@pytest.mark.parametrize("bits", [16, 32])
def test_the_emulator_lowers_to_integers(platform, bits, tmp_path):
    x = np.array(write_random_bundle(tmp_path, 0, bits), np.int32)
    accelerator = brds.hw.load(tmp_path)
    arguments = accelerator, x, emulator.first_state(accelerator, 3), np.ones(x.shape[:2], bool)
    program = lowered(emulator.run_words, *arguments, platform=platform)
    # JAX counts the steps of its own loop for `cumsum` in one 64-bit scalar.
    computed = set(re.findall(r"-> tensor<(?:\d+x)*(\w+)>", program.replace("<i64>", "<i32>")))
    assert "i32" in computed <= {"i1", "ui8", "i32", "ui32"}


def test_a_chunk_fits_the_devices_memory(monkeypatch):
    class Device:
        def memory_stats(self):
            return {"bytes_limit": 5500, "bytes_in_use": 500}

    def needs(width):
        return 900 + 1000 * width // 2

    assert parallel.group_width(needs, None, 7) == 1
    monkeypatch.setattr(jax, "local_devices", lambda: [Device()])
    monkeypatch.setattr(jax, "device_count", lambda: 2)
    assert [parallel.group_width(needs, None, count) for count in (1, 3, 99)] == [1, 4, 6]


@pytest.mark.slow
def test_a_steps_memory_grows_with_its_batch_and_its_group():
    def needs(batch, width):
        config = tiny_config(train__batch_size=batch)
        return trainer_for(load_task(config), config).step_bytes(width)

    assert 3 * needs(16, 2) < needs(64, 2) < 0.6 * needs(64, 4)


@pytest.mark.slow
def test_a_search_is_chunked_by_its_steps_own_memory(brds, finished_run, tmp_path, monkeypatch):
    widths, real = [], parallel.group_width

    def on_a_small_device(needs, *arguments):
        device = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 1.4 * needs(2)})
        with monkeypatch.context() as patched:
            patched.setattr(jax, "local_devices", lambda: [device])
            widths.append(real(needs, *arguments))
        return widths[-1]

    monkeypatch.setattr(parallel, "group_width", on_a_small_device)
    brds(
        "search", f"--dense_from={finished_run}", f"--workdir={tmp_path}", "--config.search.steps=8"
    ).assert_ok()
    assert widths == [2, 1]  # The dense control is retrained alone.


def test_only_a_cpu_gets_the_loop_that_steers_xla():
    programs = {
        p: lowered(xla.materialised, np.zeros(3, "f4"), platform=p) for p in ("cpu", "cuda", "tpu")
    }
    assert [platform for platform, text in programs.items() if "while" in text] == ["cpu"]


@pytest.mark.parametrize(
    ("capability", "is_refused"),
    [("7.5", True), ("8.0", False), ("12.0", False), ("gfx90a", False)],
)
def test_bfloat16_is_refused_before_ampere(monkeypatch, capability, is_refused):
    device = types.SimpleNamespace(compute_capability=capability, device_kind="card")
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    xla.require_precision("float32")
    with pytest.raises(brds.BrdsError, match="Ampere") if is_refused else contextlib.nullcontext():
        xla.require_precision("bfloat16")


@pytest.mark.parametrize("use_workers", [False, True])
def test_one_device_scores_on_the_callers_thread_unless_allowed(monkeypatch, use_workers):
    monkeypatch.setattr(parallel, "worker_count", lambda: 3)
    monkeypatch.setattr(Evaluator, "_score", lambda _, n, **how: (n, threading.get_ident()))
    evaluator = Evaluator(types.SimpleNamespace(encode=lambda: None), use_workers)
    models, threads = zip(*evaluator.score_each(range(3)), strict=True)
    assert models == (0, 1, 2) and (threading.get_ident() in threads) != use_workers

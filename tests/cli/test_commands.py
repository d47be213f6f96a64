"""The commands, as users meet them."""

import csv
import json
import re
import subprocess
import sys

import numpy as np
import pytest
import safetensors.numpy

from brds import hw
from brds.report import page
from brds.results import run
from brds.stages.assembly import load_task
from tests.helpers import TINY, outcome, results, snapshot, tiny_config
from tests.hw.reference import Reference


def test_results_answer_the_question(finished_run):
    found = results(finished_run)
    assert (found["format"], found["metric"], found["sparsity"]) == (1, "perplexity", 0.75)
    first, last = (entry["valid"] for entry in found["dense"]["history"])
    assert found["dense"]["valid"] == last < min(first, found["data"]["vocabulary"] / 4)
    assert found["best"]["valid"] <= found["uniform"]["valid"]
    assert any(found["best"].items() >= entry.items() for entry in found["candidates"])
    finished = [entry["valid"] for entry in found["candidates"] if entry["steps"] == 24]
    assert found["best"]["valid"] <= min(finished, default=found["uniform"]["valid"])
    for split in ("valid", "test"):
        assert found["fixed_point"][split] == pytest.approx(found["best"][split], rel=0.005)
        assert found["fixed_point"][split] != found["best"][split]
    assert set(found["seconds"]) == {"train", "search", "emulate"}
    assert found["search"]["kept_weights"] == found["search"]["budget"]


def test_every_row_holds_exactly_its_count(finished_run):
    tensors = safetensors.numpy.load_file(finished_run / "pruned.safetensors")
    best, layers = results(finished_run)["best"], hw.load(finished_run / "hw").layers
    for n, layer in enumerate(layers):
        for side, name in (("x", "ih"), ("h", "hh")):
            counts = set(np.count_nonzero(tensors[f"lstm.weight_{name}_l{n}"], axis=1))
            assert counts == {best[f"keep_{side}"][n]} == {layer.geometry.keep(side)}


def test_pytorch_gets_the_same_perplexity_from_the_pruned_weights(finished_run):
    torch = pytest.importorskip("torch")
    from safetensors.torch import load_file

    nn, size = torch.nn, len(json.loads((finished_run / "vocabulary.json").read_text()))
    parts = {
        "embedding": nn.Embedding(size, 12),
        "lstm": nn.LSTM(12, 18, 2),
        "output": nn.Linear(18, size),
    }
    model = nn.ModuleDict(parts).requires_grad_(False)
    model.load_state_dict(load_file(finished_run / "pruned.safetensors"))
    batches = list(zip(*load_task(tiny_config()).eval_batches("test"), strict=True))
    inputs, targets, valid = (torch.tensor(np.concatenate(part)) for part in batches[:3])
    logits = model.output(model.lstm(model.embedding(inputs))[0])
    loss = nn.functional.cross_entropy(logits[valid], targets[valid].long())
    assert float(loss.exp()) == pytest.approx(results(finished_run)["best"]["test"], rel=1e-4)


def test_the_report_is_self_contained_and_keeps_text_as_text(finished_run):
    found = results(finished_run)
    found["data"]["source"], found["metric"] = "<script>alert(1)</script>", "$\\cost<b>$"
    html = page.render(run.parse(found))
    assert "<script" not in html and "&lt;script&gt;" in html and "cost<b>" not in html
    assert {source[:10] for source in re.findall(r'(?:src|href)="([^"]*)', html)} == {"data:image"}
    spar_x = 1 - sum(found["best"]["keep_x"]) / (12 + 18)  # Both layers have as many rows.
    assert f"Spar_x = {spar_x:.1%}" in re.findall("<h1>(.*)</h1>", html)[0]


@pytest.mark.slow
def test_stages_one_by_one_equal_the_whole_run(brds, finished_run, tmp_path):
    place = f"--workdir={tmp_path}"
    brds("search", *TINY, place).assert_refused("brds train")
    brds("train", *TINY, "--config.search.sparsity=0.5", place).assert_ok()
    brds("export", place).assert_refused("brds search")
    brds("report", place).assert_ok()
    assert "equations 3 to 6" in brds("search", place, "--config.search.sparsity=0.75").err
    for stage in ("report", "emulate", "export", "report"):
        brds(stage, place).assert_ok()
    assert outcome(tmp_path) == outcome(finished_run)


def test_a_finished_run_does_no_work_again(brds, workdir):
    before = snapshot(workdir / "checkpoints"), results(workdir)
    finished = brds("run", *TINY, f"--workdir={workdir}").assert_ok()
    assert finished.err == "" and "report.html" in finished.out
    assert (snapshot(workdir / "checkpoints"), results(workdir)) == before


@pytest.mark.slow
def test_new_hardware_settings_redo_only_the_hardware(brds, workdir):
    before, weights = results(workdir), (workdir / "pruned.safetensors").read_bytes()
    changes = {"bits": 6, "engines": 5, "lanes_x": 2, "frac.c": "auto,3", "finetune_steps": 60}
    flags = [f"--config.hw.{name}={value}" for name, value in changes.items()]
    brds("emulate", f"--workdir={workdir}", *flags).assert_ok()
    after, layer = results(workdir), hw.load(workdir / "hw").layers[1]
    assert (layer.geometry.engines, layer.geometry.lanes_x, layer.frac.c) == (5, 2, 3)
    assert "6-bit, fine-tuned" in (workdir / "report.html").read_text()
    assert after["fixed_point"]["valid"] < after["fixed_point"]["finetuned"]["before"]
    assert (
        after["best"] == before["best"]
        and after["seconds"]["search"] == before["seconds"]["search"]
    )
    assert (workdir / "pruned.safetensors").read_bytes() == weights
    host = safetensors.numpy.load_file(workdir / "hw/host.safetensors")
    assert not np.array_equal(host["output.bias"], safetensors.numpy.load(weights)["output.bias"])


@pytest.mark.slow
def test_a_new_search_starts_from_another_workdirs_dense_model(brds, finished_run, tmp_path):
    start = "search", f"--workdir={tmp_path / 'w'}", f"--dense_from={finished_run}"
    brds(*start, "--config.model.hidden_size=20").assert_refused("model.hidden_size")
    brds(*start, "--config.search.sparsity=0.5", "--config.search.spar_x=0.4").assert_ok()
    found = results(tmp_path / "w")
    assert found["dense"]["test"] == results(finished_run)["dense"]["test"]
    assert [entry["keep_x"] for entry in found["candidates"]] == [[8, 11], [6, 9]]


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("--config=quikstart", ["did you mean quickstart"]),
        ("--config=missing.py", ["missing.py", "does not exist"]),
        ("--config.search.sparsty=0.5", ["did you mean --config.search.sparsity"]),
        ("--config.search.sparsity=87.5", ["[0, 1)", "0.875"]),
        ("--config.search.sparsity=1.0", ["[0, 1)"]),
        ("--config.search.sparsity=nan", ["sparsity"]),
        ("--config.search.spar_x=0.1", ["budget"]),
        ("--config.search.criterion=best", ["refit, magnitude"]),
        ("--config.train.steps=1.5", ["whole number"]),
        ("--config.hw.bits=33", ["[4, 32]"]),
        ("--config.hw.segments=12", ["power of two"]),
        ("--config.hw.device=abacus", ["xcku9p"]),
        ("--config.hw.frac.z=-1", ["pinned"]),
        ("--config.hw.frac.z=1,2,3", ["give 1 or 2"]),
        ("--config.task=langage", ["did you mean language"]),
        ("--inputs=a.npy", ["does not take"]),
        ("stray", ["unexpected"]),
    ],
)
def test_a_bad_flag_gets_one_line_and_leaves_no_workdir(brds, tmp_path, flag, words):
    brds("run", *TINY, flag, f"--workdir={tmp_path / 'w'}").assert_refused(*words)
    assert not (tmp_path / "w").exists()


def test_a_config_file_starts_from_a_preset(brds, tmp_path):
    path = tmp_path / "mine.py"
    source = """import brds
def get_config():
    config = brds.configs.get("quickstart")
    config.data.{} = "word"
    return config
"""
    path.write_text(source.format("unit"))
    # How many words of the help text are rare depends on Python's version.
    printed = brds("data", f"--config={path}", "--config.data.assume=rare_words").assert_ok().out
    assert json.loads(printed)["counting"] == "words"
    path.write_text(source.format("units"))
    brds("data", f"--config={path}").assert_refused("mine.py", "units")


def test_help_needs_no_jax_and_names_every_command():
    check = "import sys, brds.cli; brds.cli.main(['--helpfull']); assert 'jax' not in sys.modules"
    printed = subprocess.run(
        [sys.executable, "-c", check], capture_output=True, text=True, check=True
    )
    for word in ("run", "export", "estimate", "quickstart", "--config.hw.lanes_x"):
        assert word in printed.stdout


@pytest.fixture
def emulate(brds, finished_run, tmp_path):
    def on(array, *flags):
        np.save(tmp_path / "x.npy", array)
        files = f"--inputs={tmp_path / 'x.npy'}", f"--outputs={tmp_path / 'h.npy'}"
        return brds("emulate", f"--bundle={finished_run / 'hw'}", *files, *flags)

    return on


def test_emulate_runs_a_bundle_on_floats_or_words(emulate, finished_run, tmp_path):
    reference = Reference(finished_run / "hw")
    first, last = (layer["frac"] for layer in reference.manifest["layers"])
    words = np.random.default_rng(0).integers(-900, 900, (2, 5, 12), np.int16)
    wanted = np.array([reference.run(sequence)[0] for sequence in words.tolist()])
    emulate(words).assert_ok()
    np.testing.assert_array_equal(np.load(tmp_path / "h.npy"), wanted)
    emulate((words[1] / 2 ** first["x"]).astype(">f8")).assert_ok()
    np.testing.assert_array_equal(np.load(tmp_path / "h.npy"), wanted[1] / 2 ** last["h"])
    assert "60 inputs lie outside" in emulate(np.full((5, 12), 1e6)).out


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.zeros((4, 11)), "(time, 12)"),
        (np.zeros((0, 12)), "shape"),
        (np.full((4, 12), np.nan), "NaN"),
        (np.full((4, 12), 40_000), "16-bit"),
        (np.full((4, 12), "a"), "floats"),
        (np.array([{}]), "numpy.save"),
    ],
)
def test_emulate_refuses_bad_inputs(emulate, tmp_path, array, cause):
    emulate(array).assert_refused("x.npy", cause)
    assert not (tmp_path / "h.npy").exists()


@pytest.mark.slow
def test_a_trace_of_the_golden_vectors_ends_in_their_words(brds, finished_run, tmp_path):
    start = "emulate", f"--workdir={finished_run}", f"--trace={tmp_path / 't.csv'}"
    brds(*start, "--trace_step=99").assert_refused("below 32")
    brds(*start, "--trace_step=3").assert_ok()
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    h = [row["hex"][2:] for row in rows if (row["layer"], row["signal"]) == ("1", "h")]
    assert h == (finished_run / "hw/layer1/h.mem").read_text().split()[3 * 18 : 4 * 18]


def test_curves_go_to_json_lines_and_tensorboard(finished_run):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    records = list(map(json.loads, (finished_run / "metrics.jsonl").read_text().splitlines()))
    assert {"dense", "uniform", "control_uniform"} < {record["run"] for record in records}
    losses = {r["step"]: r["loss"] for r in records if r["run"] == "dense" and "loss" in r}
    events = EventAccumulator(str(finished_run / "tensorboard/dense")).Reload()
    assert {event.step: event.value for event in events.Scalars("loss")} == pytest.approx(losses)
    assert events.Scalars("valid")[-1].value == pytest.approx(
        results(finished_run)["dense"]["valid"]
    )


@pytest.mark.parametrize("pattern", ["unstructured", "block", "bank"])
@pytest.mark.slow
def test_only_patterns_with_equal_rows_reach_the_hardware(brds, finished_run, tmp_path, pattern):
    place, flags = f"--workdir={tmp_path}", ["--config.search.candidates=1", "--config.hw.widths="]
    start = "run", place, f"--dense_from={finished_run}", f"--config.search.pattern={pattern}"
    printed = brds(*start, *flags).assert_ok().out
    tensors = safetensors.numpy.load_file(tmp_path / "pruned.safetensors")
    weights = np.concatenate([w.ravel() for name, w in tensors.items() if "lstm.weight" in name])
    assert results(tmp_path)["search"]["achieved_sparsity"] == pytest.approx(np.mean(weights == 0))
    assert (tmp_path / "hw").exists() == ("unequal length" not in printed) == (pattern == "bank")
    if pattern != "bank":
        assert "unequal length" in (tmp_path / "report.html").read_text()
        brds("export", place).assert_refused("unequal length", "pattern=row")


@pytest.mark.slow
def test_pytorch_is_not_imported_and_still_can_be():
    code = "import sys, brds.stages.pipeline; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)

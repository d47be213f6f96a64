"""What the sparsity, the bits and the tolerance mean, alone, together and left out."""

import json

import numpy as np
import pytest

import brds
from brds.configs import loading, overriding
from brds.configs.parsing import flatten
from brds.stages import compress_config
from brds.stages.smallest import options
from brds.stages.workdir import Workdir


def compressing(given, saved=None, preset=None):
    saved = loading.as_values(saved) if saved else {}
    return loading.resolve(
        overriding.for_compress(preset or loading.read("compress"), given, saved)
    )


def goals(config):
    """The tolerance, and the datapath that it searches or that is built without one."""
    hw = config.hw
    if config.search.tolerance:
        hw = options.with_datapath(hw, config.search)
    return config.search.tolerance, "exact" if hw.is_exact else hw.bits


@pytest.mark.parametrize(
    ("given", "wanted"),
    [
        ({}, (0.05, "exact")),
        ({"hw.device": "lfe5u-25f", "hw.widths": ""}, (0.05, "exact")),
        ({"search.minimise": "cycles"}, (0.05, "exact")),
        ({"model.metric": "mine.py:accuracy"}, (0.01, "exact")),
        ({"search.tolerance": "0.1"}, (0.1, "exact")),
        ({"search.tolerance": "0.1", "hw.bits": "12"}, (0.1, 12)),
        ({"search.tolerance": "0.1", "hw.bits": "16"}, (0.1, 16)),
        ({"hw.datapath": "paper"}, (0.05, 16)),
        ({"search.sparsity": "0.875", "hw.bits": "16"}, (None, 16)),
        ({"search.sparsity": 0}, (None, 16)),
        ({"hw.bits": 8}, (None, 8)),
        ({"hw.weight_bits_x": "3"}, (None, "exact")),
        ({"search.keep_x": "2", "search.keep_h": "2"}, (None, 16)),
        ({"hw.frac.z": "10"}, (None, 16)),
    ],
)
def test_compress_holds_a_tolerance_unless_it_is_given_a_size(given, wanted):
    assert goals(compressing(given)) == wanted


def test_a_config_file_gives_a_size_only_where_it_sets_one():
    whole = brds.configs.get("compress")
    whole.seed = 3
    assert compressing({}, preset=flatten(whole.to_dict())).search.tolerance == 0.05
    whole.search.sparsity = 0.5
    assert compressing({}, preset=flatten(whole.to_dict())).search.tolerance is None
    partial = loading.read("compress") | {"search.sparsity": 0.875}
    assert compressing({}, preset=partial).search.tolerance is None


@pytest.mark.parametrize("given", [{}, {"search.sparsity": 0.5, "hw.bits": 12}, {"hw.bits": 8}])
def test_a_workdir_resumes_with_its_own_goals(given):
    first = compressing(given)
    assert compressing({}, first) == compressing(given, first) == first


def test_bits_replace_the_width_that_a_tolerance_chose():
    config = compressing({"hw.bits": 16}, compressing({}))
    assert goals(config) == (0.05, 16) and len(options.words(config.hw)) == 1


def left_open(config):
    """Whether the sparsity is searched, each matrix's given width, and the activations' widths."""
    hw = options.with_datapath(config.hw, config.search)
    activations = {words.activation_bits for words in options.words(hw)}
    return not config.search.keeps_sparsity, options.given_widths(hw, 1), len(activations) > 1


@pytest.mark.parametrize(
    ("given", "wanted"),
    [
        ({}, (True, [None, None], True)),
        ({"search.sparsity": 0.5}, (False, [None, None], True)),
        ({"hw.weight_bits": 5}, (True, [5, 5], True)),
        ({"hw.weight_bits_h": "5"}, (True, [None, 5], True)),
        ({"hw.activation_bits": 9}, (True, [None, None], False)),
    ],
)
def test_a_size_beside_a_tolerance_fixes_only_that(given, wanted):
    config = compressing(given | {"search.tolerance": 0.1})
    assert left_open(config) == wanted and compressing({}, config) == config


@pytest.mark.parametrize(
    "earlier", [{"search.sparsity": 0.5}, {"hw.weight_bits": 2, "hw.activation_bits": 6}]
)
def test_a_new_tolerance_chooses_the_sizes_of_a_lent_run_afresh(earlier):
    saved = loading.as_values(compressing(earlier))
    values = overriding.overlaid(saved, overriding.with_goals({"search.tolerance": 0.05}, saved))
    assert left_open(loading.resolve(values)) == (True, [None, None], True)


def test_minimise_needs_a_tolerance():
    with pytest.raises(brds.BrdsError, match="give --tolerance"):
        compressing({"search.minimise": "cycles", "search.sparsity": 0.5})


def test_the_presets_of_run_keep_their_sparsity():
    search = loading.resolve(loading.read("quickstart")).search
    assert (search.sparsity, search.tolerance) == (0.875, None)


@pytest.mark.parametrize(
    ("given", "head"), [({}, ("state_dict.lin",)), ({"search.sparsity": 0.5}, ())]
)
def test_a_tolerance_is_for_the_outputs_of_the_graphs_own_head(tmp_path, given, head):
    shapes = {"rec.weight_ih_l0": (8, 1), "rec.weight_hh_l0": (8, 2), "lin.weight": (1, 2)}
    described = {"model": "SimpleRNN", "input_size": 1, "output_size": 1, "skip": 1}
    weights = {name: np.ones(shape).tolist() for name, shape in shapes.items()}
    (tmp_path / "m.json").write_text(json.dumps({"model_data": described, "state_dict": weights}))
    files = {"model.path": tmp_path / "m.json", "data.path": "x.npy"}
    assert compress_config.resolve(Workdir(tmp_path / "w"), files | given).model.head == head

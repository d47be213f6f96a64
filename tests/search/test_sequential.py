import dataclasses

import numpy as np
import pytest
import safetensors.numpy

from brds import LayerMask, LayerWeights, row_mask
from brds.configs.schema import Search
from brds.search import sequential
from brds.search.cost import search_cost
from brds.training.model import Model, Pruned
from tests.helpers import SEQUENTIAL, lstm_size, results

SQUARE = [lstm_size(200, 200)]


def test_the_rounds_are_those_of_figure_5_and_equations_3_to_5():
    search = Search(sparsity=0.6, alpha=0.2, delta_x=0.1, delta_h=0.2)
    rising = sequential.rising_pairs(SQUARE, search)
    up, down = (sequential.walking_pairs(SQUARE, search, direction) for direction in (1, -1))
    assert [pair[:2] for pair in rising] == [(0.2, 0.2), (0.4, 0.4), (0.6, 0.6)]
    assert [pair[:2] for pair in up] == [(0.7, 0.4), (0.8, 0.2), (0.9, 0.0)]
    assert [pair[:2] for pair in down] == [(0.5, 0.8)]  # The next would prune all of W_h.
    assert dataclasses.astuple(search_cost(0.6, 0.2, 0.1, 0.2, 1))[:3] == pytest.approx((3, 3, 2))


def test_rising_lands_on_the_sparsity_asked_for():
    assert [pair.spar_x for pair in sequential.rising_pairs(SQUARE, Search(alpha=0.3))] == [
        0.3,
        0.6,
        0.875,
    ]
    assert [pair.spar_x for pair in sequential.rising_pairs(SQUARE, Search(sparsity=0))] == [0]


def test_without_delta_h_the_walk_keeps_the_budget():
    pairs = sequential.walking_pairs([lstm_size(153, 1024)], Search(delta_x=0.1), -1)
    assert len(pairs) == 8 and {pair.keep_x[0] + pair.keep_h[0] for pair in pairs} == {148}


def test_when_a_ratio_falls_the_largest_pruned_weights_return_with_their_last_value():
    now, mask = np.array([[0, 0.01, 0, 0]], "f4"), np.array([[0, 1, 0, 0]], bool)
    last = np.array([[0.2, 9, -0.1, -0.7]], "f4")
    model = Model({}, (LayerWeights(now, now, np.zeros(1)),))
    pruned, remembered = sequential.reprune(
        Pruned(model, (LayerMask(mask, mask),)),
        (LayerWeights(last, last, None),),
        np.array([[2, 1]]),
        row_mask,
    )
    assert pruned.masks[0].w_x.tolist() == [[False, True, False, True]]
    assert pruned.masks[0].w_h.tolist() == mask.tolist()
    for layers in (pruned.model.lstm, remembered):
        np.testing.assert_array_equal(layers[0].w_x, np.array([[0.2, 0.01, -0.1, -0.7]], "f4"))


@pytest.mark.slow
def test_a_pair_over_the_budget_is_scored_and_cannot_win(brds, finished_run, tmp_path):
    start = f"--dense_from={finished_run}", f"--workdir={tmp_path}"
    brds("search", *start, *SEQUENTIAL, "--config.search.delta_h=0.15").assert_ok()
    brds("report", start[1]).assert_ok()
    found = results(tmp_path)
    assert {entry["over_budget"] for entry in found["candidates"]} == {True, False}
    assert found["search"]["kept_weights"] <= found["search"]["budget"]
    assert found["best"]["valid"] <= found["uniform"]["valid"]
    assert found["uniform"]["steps"] == found["dense_control"]["steps"] >= found["best"]["steps"]
    weights = safetensors.numpy.load_file(tmp_path / "pruned.safetensors")["lstm.weight_hh_l1"]
    assert set(np.count_nonzero(weights, axis=1)) == {found["best"]["keep_h"][1]}


def test_equations_3_to_6():
    cost = search_cost(0.6, alpha=0.1, delta_x=0.05, delta_h=0.1, retraining=10)
    assert dataclasses.astuple(cost) == pytest.approx((60, 60, 40, 160))

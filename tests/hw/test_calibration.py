"""Calibration, diagnostics and fine-tuning, on a random layer with a long memory."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import brds
from brds.hw import bundle, calibration, emulator
from brds.hw.arithmetic.datapath import Datapath
from brds.hw.calibration import biases, descent, diagnostics, formats, stack, trials
from brds.hw.design.building import build
from brds.hw.emulator import saturation
from brds.hw.emulator.decoding import decode_layer
from brds.nn import recurrence
from brds.nn.weights import apply_masks, full_masks
from brds.pruning import refit, rounding
from brds.training import finetuning
from tests.helpers import mostly_slow
from tests.hw.reference import Reference

X = np.random.default_rng(0).normal(0.3, 1, (300, 8, 24)).astype(np.float32)
VALID = np.ones(X.shape[:2], bool)


@pytest.fixture(scope="module")
def model():
    layers = brds.LSTM(24, 16, init_scale=0.35, forget_bias=3.0, rngs=nnx.Rngs(0)).weights
    masks = (brds.LayerMask(brds.row_mask(layers[0].w_x, 12), brds.row_mask(layers[0].w_h, 6)),)
    return apply_masks(layers, masks), masks


def calibrated(model, bits, *modes, x=X, valid=VALID, **settings):
    datapath, signals = (
        Datapath.paper(bits, *modes),
        recurrence.record_signals(model[0], x, valid),
    )
    plans = calibration.calibrate(
        calibration.Settings(datapath, **settings), *model, signals, valid
    )
    return build(datapath, plans, model[0]), plans


def error(model, accelerator):
    wanted = recurrence.record_signals(model[0], X, VALID)[0].h
    h = np.asarray(brds.hw.run(accelerator, accelerator.to_words(X)).h)
    return np.sqrt(np.mean((accelerator.to_floats(h) - np.asarray(wanted)) ** 2))


@pytest.mark.slow
def test_error_falls_with_the_word_width(model):
    errors = [error(model, calibrated(model, bits)[0]) for bits in (4, 8, 12, 16)]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 3e-3


@pytest.mark.slow
def test_wide_words_and_fine_tables_come_close_to_floating_point(model):
    assert error(model, calibrated(model, 32, segments=1024)[0]) < 3e-5


@pytest.mark.slow
def test_wrapping_is_given_the_range_that_it_needs(model):
    assert error(model, calibrated(model, 16, "floor", "wrap")[0]) < 5e-3


@pytest.mark.slow
def test_bias_correction_lowers_the_error(model):
    plain = error(model, calibrated(model, 10, bias_correction=False)[0])
    assert error(model, calibrated(model, 10)[0]) < 0.8 * plain


def test_measured_formats_beat_those_of_the_largest_value(model):
    signals = recurrence.record_signals(model[0], X, VALID)[0]
    largest = {name: float(jnp.abs(getattr(signals, name)).max()) for name in "zc"}
    assert largest["c"] > 8
    pins = {name: 7 - int(np.ceil(np.log2(value))) for name, value in largest.items()}
    cautious = calibrated(model, 8, pins=(pins,))[0]
    assert {name: getattr(cautious.layers[0].frac, name) for name in pins} == pins
    assert error(model, calibrated(model, 8)[0]) < 0.9 * error(model, cautious)


def test_at_few_bits_the_second_best_start_can_win(model, monkeypatch):
    by_z_and_h = {(3, 5): 1.0, (2, 5): 1.1, (2, 4): 0.5}  # No one move leads down from the first.
    monkeypatch.setattr(
        formats.FormatSearch, "error", lambda _, c, __: by_z_and_h.get((c["z"], c["h"]), 9)
    )
    frac = calibrated(model, 6)[1][0].frac
    assert (frac.z, frac.h) == (2, 4)


def test_at_few_bits_an_operand_can_trade_a_bit_with_its_weights(model, monkeypatch):
    def error(calibrator, choice, _):
        sums.append(choice["x"] + choice["wx"])
        return 1 + abs(choice["x"] - 1) + 9 * abs(sums[-1] - sums[0])

    sums = []
    monkeypatch.setattr(formats.FormatSearch, "error", error)
    frac = calibrated(model, 6, pins=({"z": 2},))[1][0].frac
    assert (frac.x, frac.wx) == (1, sums[0] - 1)


def test_an_error_that_was_cut_short_is_measured_again_only_for_a_higher_limit():
    limits = []
    errors = descent.Errors(lambda _, limit: limits.append(limit) or min(limit + 1, 10))
    found = [errors.of({"x": 0}, limit) for limit in (3, 2, 3.5, 5, np.inf, 1, 20)]
    assert found == [4, 4, 4, 6, 10, 10, 10] and limits == [3, 5, np.inf]


def test_a_trial_stops_early_only_once_it_has_lost(model):
    valid = np.arange(300)[:, None] < np.arange(125, 301, 25)[None]
    accelerator, (signals,) = calibrated(model, 8)[0], recurrence.record_signals(model[0], X, valid)
    words, (layer,) = accelerator.to_words(X), accelerator.layers
    h = accelerator.to_floats(brds.hw.run(accelerator, words, valid=valid).h)
    so_far = np.asarray((h - signals.h) ** 2).sum((1, 2)).cumsum() / h.size
    wanted = trials.reference_of(layer.cell, signals, valid, None)
    trial = trials.Trial(
        accelerator.datapath, decode_layer(accelerator.datapath, layer, 8), words, wanted
    )
    whole = float(so_far[-1])
    assert trials.error(trial, 1.01 * whole, 1.0) == pytest.approx(whole, rel=1e-4)
    assert trials.error(trial, np.inf, 0.5) == pytest.approx(so_far[150], rel=0.02)
    assert whole / 4 < trials.error(trial, whole / 4, 1.0) < whole / 2


def test_fitting_biases_to_the_outputs_lowers_the_error_on_unseen_inputs(model, monkeypatch):
    other = np.random.default_rng(1).normal(0.3, 1, X.shape).astype(np.float32)
    fitted = error(model, calibrated(model, 8, x=other)[0])
    monkeypatch.setattr(biases, "best_change", lambda *_: np.zeros(64))
    assert fitted < 0.95 * error(model, calibrated(model, 8, x=other)[0])


def test_biases_are_not_fitted_to_h_where_c_is_read_too(model, monkeypatch):
    fits, signals = [], recurrence.record_signals(model[0], X, VALID)
    monkeypatch.setattr(biases, "best_change", lambda *_: fits.append(whole_cell) or np.zeros(64))
    for whole_cell in (False, True):
        settings = calibration.Settings(Datapath.paper(8))
        calibration.calibrate(settings, *model, signals, VALID, whole_cell=whole_cell)
    assert set(fits) == {False}


def test_pins_that_need_a_negative_shift_are_refused():
    calibration.check_pins([{"z": 30, "x": 2}])
    with pytest.raises(brds.BrdsError, match="h \\+ wh - z"):
        calibration.check_pins([{"z": 12, "h": 5, "wh": 5}])


def test_padding_does_not_reach_calibration(model):
    valid = np.arange(300)[:, None] < np.arange(100, 300, 25)[None]
    plans = [
        calibrated(model, 12, x=np.where(valid[..., None], X, filler), valid=valid)[1]
        for filler in (0, 1e6)
    ]
    np.testing.assert_equal(*plans)


def test_weights_that_are_not_finite_are_refused(model):
    (layer,), masks = model
    with pytest.raises(brds.BrdsError, match="NaN"):
        calibrated(((layer._replace(bias=layer.bias.at[0].set(jnp.nan)),), masks), 16)


@pytest.mark.slow
def test_diagnostics_count_the_overflows_that_traces_show(model):
    accelerator = calibrated(model, 8, pins=({"c": 6, "z": 6},))[0]
    x, valid = X[:12, :2], np.arange(12)[:, None] < np.array([12, 0])[None]
    signals = recurrence.record_signals(model[0], x, valid)
    (report,) = diagnostics.diagnose(accelerator, model[0], signals, valid)
    rows = {row.name: row for row in report.signals}
    traces = [brds.hw.trace(accelerator, accelerator.to_words(x[:, 0]), n)[0] for n in range(12)]
    for name in ("product_x", "tree_2", "z", "c", "h"):
        assert rows[name].overflows == sum(trace[name].overflowed.sum() for trace in traces)
        assert rows[name].words == sum(trace[name].word.size for trace in traces)
    assert rows["c"].overflows > 0
    assert rows["c"].min == -128 / 64 > rows["c"].float_min


@pytest.mark.slow
def test_a_tables_worst_error_is_over_every_word(model, tmp_path):
    accelerator = calibrated(model, 8)[0]
    signals = recurrence.record_signals(model[0], X[:12, :2], VALID[:12, :2])
    (report,) = diagnostics.diagnose(accelerator, model[0], signals, VALID[:12, :2])
    bundle.save(accelerator, accelerator.to_words(X[:8, 0]), tmp_path / "hw")
    reference = Reference(tmp_path / "hw")
    layer, frac = reference.manifest["layers"][0], accelerator.layers[0].frac
    table = reference.table(layer, "tanh_c", frac.c)
    errors = [abs(table(v) / 2**frac.gate - np.tanh(v / 2**frac.c)) for v in range(-128, 128)]
    assert report.activations[2].max_error == pytest.approx(max(errors))


def narrowed(model):
    """The exact datapath's accelerator and plans, and the model whose weights they round."""
    (layer,), (mask,), datapath = *model, Datapath.exact(12, 16)
    signals = recurrence.record_signals(model[0], X, VALID)
    u = np.concatenate([X[1:], signals[0].h[:-1]], -1).reshape(-1, 40)
    rounded = rounding.round_layer(layer, mask, [refit.Moments(u.mean(0), np.cov(u.T))], [8, 8], 12)
    settings = calibration.Settings(
        datapath,
        pins=(dict(zip(("wx", "wh"), rounded.fracs, strict=True)),),
        fixed=(calibration.Fixed(scales=rounded.scales, weight_bits=(8, 8)),),
    )
    plans = calibration.calibrate(settings, (rounded.weights,), (mask,), signals, VALID)
    return build(datapath, plans, (rounded.weights,)), plans, ((rounded.weights,), (mask,))


@pytest.mark.parametrize("is_exact", mostly_slow([False, True], 1))
def test_fine_tuning_sees_the_hardwares_words_and_floating_points_gradients(model, is_exact):
    accelerator, (plan,), model = narrowed(model) if is_exact else (*calibrated(model, 16), model)
    (weights,), (state,) = model[0], recurrence.first_state(model[0], 8)
    inputs = jnp.asarray(X[:20]), state, jnp.asarray(VALID[:20])

    def gradients(run_layer):
        def loss(weights):
            h = run_layer(weights, *inputs)[0]
            return (h**2).sum(), h

        return jax.jit(jax.grad(loss, has_aux=True))(weights)

    found, h = gradients(finetuning.straight_through(accelerator.datapath, plan))
    words = brds.hw.run(accelerator, accelerator.to_words(X[:20])).h
    np.testing.assert_array_equal(h, accelerator.to_floats(words))
    both = map(jax.tree.leaves, (found, gradients(recurrence.run_layer)[0]))
    for ours, wanted in zip(*both, strict=True):
        assert np.linalg.norm(ours - wanted) < 0.03 * np.linalg.norm(wanted)


@pytest.mark.slow
def test_emulate_reports_a_cell_state_that_outgrows_its_calibration(brds, model, tmp_path):
    accelerator = calibrated(model, 16, pins=({"c": 13},))[0]
    bundle.save(accelerator, accelerator.to_words(X[:8, 0]), tmp_path / "hw")

    def emulated(steps):
        np.save(tmp_path / "x.npy", X[:steps, 0])
        files = f"--inputs={tmp_path / 'x.npy'}", f"--outputs={tmp_path / 'h.npy'}"
        return brds("emulate", f"--bundle={tmp_path / 'hw'}", *files).assert_ok().out

    assert ", c overflowed" not in emulated(3)
    c = np.asarray(emulator.run(accelerator, accelerator.to_words(X[:, :1])).c)
    at_the_limit = np.isin(c, (-(2**15), 2**15 - 1)).mean()
    (share,) = re.findall(r"layer 0, c overflowed its range \(\+/-4\) in ([\d.]+)%", emulated(300))
    assert float(share) == pytest.approx(100 * at_the_limit, rel=0.02) and at_the_limit > 0.01


def test_every_signals_overflows_are_counted(model):
    accelerator = calibrated(model, 16, pins=({"h": 17, "z": 14},))[0]
    x, tally = accelerator.to_words(X[:40, :2]), saturation.Tally()
    valid = np.arange(40)[:, None] < np.array([[40, 25]])
    h = saturation.run(accelerator, x, valid, tally)
    np.testing.assert_array_equal(h, emulator.run(accelerator, x, valid=valid).h)
    shares = {signal.name: share for signal, share in tally.shares().items()}
    at_the_limit = np.isin(h[valid], (-(2**15), 2**15 - 1)).mean()
    assert shares["h"] == pytest.approx(at_the_limit, rel=0.02) and at_the_limit > 0.1
    assert shares["z"] > 0 and any(name.startswith("tree_") for name in shares)


@pytest.mark.slow
def test_h_keeps_room_for_more_than_a_few_short_samples_show(model):
    x, valid = 0.3 * X[:2], VALID[:2]
    largest = np.abs(recurrence.record_signals(model[0], x, valid)[0].h).max()
    for bits in (8, 16):
        frac = calibrated(model, bits, x=x, valid=valid)[1][0].frac
        assert largest < 0.5 and 2.0 ** (bits - 1 - frac.h) >= min(1, 2 * largest)


@pytest.mark.parametrize("cell", [{}, {"cell": "gru"}, {"projection": 3}])
@pytest.mark.slow
def test_calibration_compiles_ahead_for_the_types_of_its_trials(monkeypatch, cell):
    layers, ahead, called = brds.LSTM(24, 4, rngs=nnx.Rngs(0), **cell).weights, {}, {}

    def types(arguments):
        leaves, structure = jax.tree.flatten(arguments)
        return structure, [(np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]

    def watched(program):
        def calling(*arguments):
            called.setdefault(calling, []).append(types(arguments))
            return program(*arguments)

        calling.lower = program.lower
        return calling

    monkeypatch.setattr(stack, "compile_meanwhile", lambda p, *a: ahead.update({p: types(a)}))
    for module, name in (trials, "error"), (trials, "measure"), (biases, "quadratic"):
        monkeypatch.setattr(module, name, watched(getattr(module, name)))
    calibrated((layers, full_masks(layers)), 8, x=X[:20], valid=VALID[:20])
    assert len(called) == 3
    assert all(one == ahead[program] for program, calls in called.items() for one in calls)

"""The full recipe's pure pieces, each against a plain version."""

import jax
import numpy as np
import optax
import pytest

from brds import BrdsError, LayerMask, LayerWeights, row_mask
from brds.nn import recurrence
from brds.pruning import refit
from brds.pruning.criteria import REFIT, Measured
from brds.search import statistics
from brds.stages.assembly import load_task, trainer_for
from brds.training import maps, mask_rules, objectives, parallel
from brds.training.loop import Trainer
from brds.training.model import Pruned, init_model
from brds.training.teacher import Teacher, TeacherOutputs
from tests.helpers import tiny_config
from tests.tasks.test_sentiment import VARIANTS
from tests.tasks.test_speech import write_corpus


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


@pytest.fixture(scope="module")
def language():
    task = load_task(tiny_config())
    return task, init_model(task, tiny_config().model, seed=0)


@pytest.fixture(params=["language", "sentiment", "speech"])
def any_task(request, tmp_path, monkeypatch):
    """With its parameters, a batch and an h that is 0 at padding."""
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "tfds"))
    path = None
    if request.param == "sentiment":
        (path := tmp_path / "a.csv").write_bytes(VARIANTS["plain"])
    elif request.param == "speech":
        path = write_corpus(tmp_path / "timit", "ldc")
    task = load_task(tiny_config(task=request.param, data__path=path))
    batch = task.train_batch(task.steps_per_epoch - 1)
    h = normal(0, *batch.valid.shape, 18) * batch.valid[..., None]
    return task, jax.device_get(task.init(jax.random.key(0))), batch, h


def test_a_tasks_logits_and_their_weights_give_its_loss(any_task):
    task, outer, batch, h = any_task
    values, weights = task.logits(outer, h, batch)
    labels = batch.targets[0] if isinstance(batch.targets, tuple) else batch.targets
    losses = optax.softmax_cross_entropy_with_integer_labels(values, np.maximum(labels, 0))
    assert float((weights * losses).sum()) == pytest.approx(
        float(task.loss(outer, h, batch)), rel=1e-5
    )


def test_folded_layers_do_what_the_maps_did(any_task):
    task, outer, batch, h = any_task
    size = task.input_size
    chosen = {maps.OUTPUT: 0.2 * normal(1, 18, 18), maps.OFFSET: normal(2, 18)}
    chosen |= {maps.INPUT: normal(3, size, size)} if task.embedding else {}
    folded = maps.fold(task, outer, chosen)
    mapped = maps.map_outputs(chosen, h) * batch.valid[..., None]
    assert float(task.loss(folded, h, batch)) == pytest.approx(
        float(task.loss(outer, mapped, batch)), rel=1e-4
    )
    wanted = maps.map_inputs(chosen, task.encode(outer, batch))
    np.testing.assert_allclose(task.encode(folded, batch), wanted, atol=1e-4)


@pytest.mark.parametrize("with_offset", [True, False])
def test_the_output_maps_are_ridge_regression_over_the_real_steps(with_offset):
    h, valid = normal(0, 50, 4, 6) + 1, normal(1, 50, 4) > -0.5
    wanted = np.where(valid[..., None], h @ normal(2, 6, 6) + normal(3, 50, 4, 6) + 2, 99)
    real = h[valid]
    ridge = 8 * (real.var(0) if with_offset else (real**2).mean(0)).sum()
    known = np.concatenate([real, np.full((len(real), 1), float(with_offset))], 1)
    rows = np.concatenate([known, np.sqrt(ridge) * np.eye(6, 7)])
    gaps = np.concatenate([wanted[valid] - real, np.zeros((6, 6))])
    plain = real + known @ np.linalg.lstsq(rows, gaps)[0]
    solved = maps.solve_outputs(h, wanted, valid, with_offset)
    np.testing.assert_allclose(np.asarray(maps.map_outputs(solved, h))[valid], plain, atol=1e-4)


def test_the_weighted_error_is_the_mean_of_the_quadratic_form():
    h, wanted, root, valid = (
        normal(0, 5, 3, 4),
        normal(1, 5, 3, 4),
        normal(2, 4, 4),
        normal(3, 5, 3) > 0,
    )
    plain = np.mean([d @ root @ root.T @ d for d in (h - wanted)[valid]])
    assert float(objectives.weighted_error(h, wanted, valid, root @ root.T)) == pytest.approx(
        plain, rel=1e-5
    )


def test_distillation_is_pytorchs_cross_entropy_against_mixed_targets(language):
    torch = pytest.importorskip("torch")
    task, model = language
    batch, h, theirs = task.train_batch(0), normal(0, 16, 16, 18), normal(1, 16, 16, 18)
    teacher, taught = Teacher(model, None), TeacherOutputs(None, theirs, ())
    objective = objectives.distilled(objectives.task_loss(task, tiny_config().train, 0), task, 0.7)
    ours, soft = (
        torch.tensor(np.array(task.logits(model.outer, part, batch).values)).flatten(0, 1)
        for part in (h, theirs)
    )
    true = torch.eye(ours.shape[1])[batch.targets.ravel()]
    wanted = torch.nn.functional.cross_entropy(ours, 0.7 * soft.softmax(1) + 0.3 * true)
    assert float(objective.loss(model.outer, h, batch, teacher, taught)) == pytest.approx(
        16 * float(wanted), rel=1e-5
    )


def test_sensitivity_is_the_scatter_of_the_softmaxs_gradient(language, monkeypatch):
    task, model = language
    batch = task.train_batch(0)
    h = recurrence.record_signals(model.lstm, task.encode(model.outer, batch), batch.valid)[-1].h
    p = np.array(jax.nn.softmax(task.logits(model.outer, h, batch).values))
    g = ((p - np.eye(p.shape[2])[batch.targets]) @ model.outer["output.weight"]).reshape(-1, 18)
    wanted = 0.25 * np.eye(18) + 0.75 * 18 * g.T @ g / (g * g).sum()
    np.testing.assert_allclose(statistics.sensitivity(task, model, 256, 0.75), wanted, atol=1e-4)
    monkeypatch.setattr(task, "loss", lambda outer, h, batch: 1e-9 * h.sum())
    np.testing.assert_array_equal(statistics.sensitivity(task, model, 256, 0.75), np.eye(18))


def test_a_hidden_weight_takes_the_place_of_a_kept_one_that_matters_less():
    kept, hidden = np.array([[1.0, 0, 3, 0]], "f4"), np.array([[0, 2.0, 0, -0.5]], "f4")
    inputs = refit.InputStatistics(np.zeros(8), np.array([1] * 7 + [10], "f4"), np.eye(8))
    (layer,), (rest,), _ = mask_rules.choose_again(
        (LayerWeights(kept, kept, None),),
        (LayerMask(hidden, hidden),),
        lambda layers: (REFIT.masks(layers[0], Measured([inputs]), (2, 1), 1, row_mask),),
    )
    assert (layer.w_x.tolist(), rest.w_x.tolist()) == ([[0, 2, 3, 0]], [[1, 0, 0, -0.5]])
    assert (layer.w_h.tolist(), rest.w_h.tolist()) == ([[0, 0, 0, -0.5]], [[1, 2, 3, 0]])


def test_under_a_learning_mask_the_model_steps_as_before_and_hidden_weights_follow(language):
    task, model = language
    config = tiny_config(train__optimizer="sgd", train__clip=0.05)
    masks = tuple(LayerMask(row_mask(one.w_x, 3), row_mask(one.w_h, 3)) for one in model.lstm)

    def stepped(rule):
        trainer = Trainer(task, trainer_for(task, config).settings, mask_rule=rule)
        group = parallel.scatter([trainer.start(Pruned(model, masks))], 1)
        return parallel.gather(trainer.step(group, task.train_batch(0), 0, 1.0)[0], 1)[0]

    fixed, learning = stepped(mask_rules.FIXED), stepped(mask_rules.LEARNING)
    for one, other in zip(*map(jax.tree.leaves, (fixed.model, learning.model)), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-7)
    for layer, hidden, mask in zip(learning.model.lstm, learning.hidden, masks, strict=True):
        np.testing.assert_array_equal(layer.w_h != 0, mask.w_h)
        np.testing.assert_array_equal(hidden.w_h == 0, mask.w_h)


@pytest.mark.parametrize(
    ("member", "names"),
    [
        ("embedding", "output.weight"),
        ("output_layer", ("head", None)),
        ("output_layer", ("output.weight", "embedding.weight")),
    ],
)
def test_a_layer_that_is_wrongly_declared_is_refused(language, monkeypatch, member, names):
    maps.check_layers(*language)
    monkeypatch.setattr(language[0], member, names)
    with pytest.raises(BrdsError, match="BaseTask"):
        maps.check_layers(*language)

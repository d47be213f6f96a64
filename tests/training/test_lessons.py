import jax.numpy as jnp
import numpy as np

from brds.nn.weights import LayerState, LayerWeights
from brds.tasks.protocol import Batch
from brds.training import lessons
from brds.training.model import Model
from brds.training.objectives import Teacher


def running_sum(_, carry, batch):
    (old,) = carry
    return lessons.Taught(
        batch.inputs, old.h + batch.inputs, (old._replace(h=old.h + batch.inputs),)
    )


def test_a_lesson_is_reused_only_on_the_same_course(monkeypatch):
    monkeypatch.setattr(lessons, "KEPT_STEPS", 2)
    batches = {n: Batch(np.float32(n), None, np.ones((1, 1), bool)) for n in (1, 2, 3)}
    teacher = Teacher(Model({}, (LayerWeights(*np.zeros((2, 4, 1)), np.zeros(4)),)), np.eye(1))
    shared = lessons.SharedLessons(running_sum, teacher, batches[1])

    def course(source, start):
        shared.begin(source, (LayerState(*jnp.full((2, 1, 1), start, jnp.float32)),))
        return list(shared.next(batches).values())

    first, again, later, other = course("a", 0), course("a", 0), course("a", 5), course("b", 5)
    assert [a is b for a, b in zip(first, again, strict=True)] == [True, True, False]
    assert [lesson.h.item() for lesson in again + later] == [1, 3, 6, 6, 8, 11]
    assert other[0] is not later[0]

"""What is settled before any stage runs."""

import jax
import numpy as np
import pytest

from brds import BrdsError
from brds.configs.hardware import Hardware
from brds.stages import train
from brds.stages.hardware import designing
from brds.tasks import Batch


class Sequences:
    """A task whose longest held-out sequence has 20 steps."""

    longest_sequence = None

    def eval_batches(self, split):
        return [Batch(None, None, np.arange(30)[:, None] < [[5, 20 if split == "test" else 9]])]


def test_a_backward_layers_buffers_hold_the_longest_sequence():
    assert designing.with_buffers(Hardware(), Sequences()).max_steps == 32
    assert designing.with_buffers(Hardware(), Sequences(), sampled=33).max_steps == 64
    assert designing.with_buffers(Hardware(max_steps=20), Sequences()).max_steps == 20
    with pytest.raises(BrdsError, match=r"hold 16 steps.*max_steps=20"):
        designing.with_buffers(Hardware(max_steps=16), Sequences())


def test_the_stages_multiply_in_full_float32(brds, workdir, monkeypatch):
    asked = []
    monkeypatch.setattr(
        train, "run_stage", lambda run: asked.append(jax.config.jax_default_matmul_precision)
    )
    brds("train", f"--workdir={workdir}").assert_ok()
    assert asked == ["highest"] != [jax.config.jax_default_matmul_precision]

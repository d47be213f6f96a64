"""Whole models that Keras 2 saved, against the outputs that TensorFlow gave for them."""

import base64
import json
import tarfile
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest

from brds import BrdsError
from brds.interop.keras.runtime import load_as_trained
from brds.interop.keras.version_2 import lambdas
from tests.helpers import mostly_slow
from tests.interop.lifted import RNG, assert_near, changed, lift


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with tarfile.open(Path(__file__).parents[1] / "fixtures/keras_2.tar.xz") as archive:
        archive.extractall(folder := tmp_path_factory.mktemp("keras_2"), filter="data")
    return folder


@pytest.mark.parametrize(
    "name", mostly_slow(["lambdas", "operations", "masks", "nested", "spectrum"], 1)
)
def test_a_model_gives_tensorflows_outputs(folder, name):
    stored = np.load(folder / f"{name}.npz")
    lifted = lift(folder / f"{name}.h5", {"": stored["x"]})
    assert bool(lifted.parting.before) == (name in ("masks", "spectrum"))
    assert not lifted.parting.after
    assert_near(lifted.run(lifted.network, lifted.samples), [stored["y"]])
    assert lifted.copy_with(changed(lifted.network)) != lifted.source.content


def test_masks_reach_every_recurrent_layer_in_every_scope(folder):
    stored, model = (
        np.load(folder / "masks.npz"),
        load_as_trained((folder / "masks.h5").read_bytes()),
    )
    with jax.numpy_rank_promotion("allow"):
        np.testing.assert_allclose(model(stored["x"]), stored["y"], atol=1e-5)


def test_a_lambda_that_does_anything_else_is_refused(folder):
    with pytest.raises(BrdsError, match="holds Lambda"):
        lift(folder / "foreign.h5", {})


def test_a_lambda_that_is_cut_off_is_not_read(folder):
    with h5py.File(folder / "lambdas.h5") as file:
        text = json.loads(file.attrs["model_config"])["config"]["layers"][1]["config"]["function"][
            0
        ]
    assert np.asarray(lambdas.read(text)(np.float32([2.5]))) == [0.5]
    code = base64.b64decode(text)
    assert not any(lambdas.read(base64.b64encode(code[:n]).decode()) for n in range(60))


@pytest.mark.slow
def test_a_published_model_with_a_spectrum_and_attention(real_data):
    lifted = lift(real_data / "zoo/kws_attrnn.h5", {"": RNG.normal(size=(3, 2000))})
    kinds = [node.kind for node in lifted.parting.chip if node.weights]
    assert kinds.count("Conv2D") == kinds.count("Bidirectional") == 2

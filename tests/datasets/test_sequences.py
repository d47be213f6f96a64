"""Sequences in WAV and NumPy files, and the lengths that come with them."""

import struct

import numpy as np
import pytest
import soundfile

from brds.configs.data import Data
from brds.datasets.series import sequences
from brds.support.errors import BrdsError

RNG = np.random.default_rng(0)
SIGNAL = RNG.uniform(-0.9, 0.9, (50, 2)).astype("f4")
X, LENGTHS = RNG.normal(size=(3, 9, 2)).astype("f4"), np.array([9, 4, 6])
MASK = np.arange(9) < LENGTHS[:, None]


def read(path, width, **fields):
    return [x[real] for x, real in sequences.read(path, width, Data(**fields)).each()]


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT"])
def test_a_wav_gives_what_libsndfile_reads(tmp_path, subtype):
    soundfile.write(path := tmp_path / "A.WAV", SIGNAL, 48_000, subtype)
    wanted = soundfile.read(path)[0]
    np.testing.assert_allclose(read(path, 2), [wanted], atol=1e-6)
    np.testing.assert_allclose(read(path, 1), wanted.T[..., None], atol=1e-6)
    np.testing.assert_allclose(read(path, 1, columns=("2",)), [wanted[:, 1:]], atol=1e-6)
    assert sequences.read(path, 2, Data()).sample_rate == 48_000


@pytest.mark.parametrize(
    ("whole", "sound"), [(2**32 - 1, 2**32 - 1), (0x7FFFF024, 0x7FFFF000), (36, 0), (0, 0)]
)
def test_a_piped_wav_has_no_length_in_its_header(tmp_path, whole, sound):
    soundfile.write(path := tmp_path / "a.wav", SIGNAL, 16_000, "PCM_16")
    wanted, content = soundfile.read(path, dtype="float32")[0], bytearray(path.read_bytes())
    struct.pack_into("<I", content, 4, whole)
    struct.pack_into("<I", content, content.index(b"data") + 4, sound)
    path.write_bytes(content)
    assert np.array_equal(read(path, 2), [wanted])


def test_a_wav_that_is_cut_off_is_refused_as_that(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", SIGNAL, 16_000, "PCM_16")
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(BrdsError, match="cut off, with 160 of its 200 bytes"):
        read(path, 2)


def test_a_signal_needs_no_axis_for_its_width(tmp_path):
    np.save(tmp_path / "a.npy", SIGNAL[:, 0])
    assert np.array_equal(read(tmp_path / "a.npy", 1), [SIGNAL[:, :1]])


@pytest.mark.parametrize(
    ("arrays", "assume"),
    [
        ({"x": X, "lens": LENGTHS}, ()),
        ({"sequence_lengths": LENGTHS, "x": X * MASK[..., None]}, ()),
        ({"x": X, "mask": MASK}, ()),
        ({"x": X, "attention_mask": MASK[..., None].astype("f4")}, ()),
        ({"x": X.swapaxes(0, 1), "lengths": LENGTHS}, ("time_first",)),
        ({"x": X.swapaxes(0, 1), "mask": MASK.T}, ("time_first",)),
        (
            {
                "x": [np.pad(x[:n], [(9 - n, 0), (0, 0)]) for x, n in zip(X, LENGTHS, strict=True)],
                "lens": LENGTHS,
            },
            (),
        ),
    ],
)
def test_lengths_or_a_mask_say_which_steps_are_real(tmp_path, arrays, assume):
    np.savez(tmp_path / "a.npz", **arrays)
    found = read(tmp_path / "a.npz", 2, assume=assume)
    assert [x.tolist() for x in found] == [x[:n].tolist() for x, n in zip(X, LENGTHS, strict=True)]


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"x": X, "lens": [9, 10, 1]}, "outside 1 to 9"),
        ({"x": X, "lens": [9, 1]}, "2 lengths for 3"),
        ({"x": X.swapaxes(0, 1), "lens": LENGTHS}, "--assume=time_first"),
        ({"x": X, "padding_mask": ~MASK}, "may be 1 at padding"),
        ({"x": X, "mask": ~MASK}, "leaves sequence 0 no step"),
        ({"x": X, "y": X, "lens": LENGTHS}, "give one array"),
    ],
)
def test_lengths_that_do_not_fit_are_refused(tmp_path, arrays, cause):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(BrdsError, match=cause):
        read(tmp_path / "a.npz", 2)

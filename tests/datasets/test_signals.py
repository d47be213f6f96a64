"""Every command reads sequences from the same kinds of file."""

import numpy as np
import pytest
import soundfile

import brds
from brds.datasets import arrays

SIGNAL = np.random.default_rng(0).uniform(-0.9, 0.9, (50, 2)).astype("f4")


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT"])
def test_a_wav_gives_what_libsndfile_reads(tmp_path, subtype):
    soundfile.write(path := tmp_path / "A.WAV", SIGNAL, 48_000, subtype)
    wanted = soundfile.read(path)[0]
    np.testing.assert_allclose(arrays.read_float_sequences(path, 2), [wanted], atol=1e-6)
    np.testing.assert_allclose(arrays.read_float_sequences(path, 1), wanted.T[..., None], atol=1e-6)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("0.5,-1\n2,3e0", "utf-8"),
        ('"links","höhe"\r\n0.5, -1\r\n\r\n2,3\r\n', "cp1252"),
        ("a;b;\n0,5;-1;\n2;3;\n", "utf-8-sig"),
        ("a\tb\n0.5\t-1\n2\t3\n", "utf-16"),
        (",a,b\n0,0.5,-1\n1,2,3\n", "utf-8"),
        (",0,1\n0,0.5,-1\n1,2,3\n", "utf-8"),
        ("\uff10.\uff15,\xa0-1\n2,3\n", "utf-8"),
        ("0.5 -1\n2   3\n", "utf-8"),
        ("sep=;\nRun 7, May;\n;\na;b\n0,5;\u22121\n;\n2;3\n;\n", "utf-8"),
    ],
)
def test_a_table_is_the_same_however_it_was_saved(tmp_path, text, encoding):
    (path := tmp_path / "a.CSV").write_bytes(text.encode(encoding))
    assert np.array_equal(arrays.read_float_sequences(path, 2), [[[0.5, -1], [2, 3]]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\nn/a,0.5\n2,3\n", "line 2 has 'n/a' in column 1"),
        ("1,2\n\n3,#DIV/0!\n4,5\n", "line 3 has '#DIV/0!' in column 2"),
        ("a,b,c\n4,2,on\n3,4,off\n", "line 2 has 'on' in column 3"),
        ("1,2\n1,178.5,3\n", "line 2 has 3 cells, but line 1 has 2"),
        ("1,2,?\n3,4,5\n", "line 1 has '.' in column 3"),
        ("a,b\n", "line 1 has 'a' in column 1"),
    ],
)
def test_a_bad_row_is_named_and_never_taken_for_a_header(tmp_path, text, cause):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(brds.BrdsError, match=cause):
        arrays.read_float_sequences(path, 2)


@pytest.mark.parametrize(("last", "steps"), [("4,5,6,7", 2), ("4.5,5,6,7", 1)])
def test_numbered_columns_are_a_header_only_above_fractions(tmp_path, last, steps):
    (path := tmp_path / "a.csv").write_text(f"0,1,2,3\n{last}\n")
    assert len(arrays.read_float_sequences(path, 4)[0]) == steps


def test_a_signal_needs_no_axis_for_its_width(tmp_path):
    np.save(tmp_path / "a.npy", SIGNAL[:, 0])
    assert np.array_equal(arrays.read_float_sequences(tmp_path / "a.npy", 1), [SIGNAL[:, :1]])


def test_emulate_takes_sequences_of_unlike_lengths(finished_run, tmp_path):
    from brds.stages import replay

    given = {"long": np.tile(SIGNAL, 6), "short": np.tile(SIGNAL[:40], 6)[None]}
    np.savez(inputs := str(tmp_path / "x.npz"), **given)
    with pytest.raises(brds.BrdsError, match=r"H\.npz"):
        replay.replay(finished_run / "hw", inputs, str(tmp_path / "h.npy"))
    replay.replay(finished_run / "hw", inputs, str(tmp_path / "h.npz"))
    accelerator, h = brds.hw.load(finished_run / "hw"), np.load(tmp_path / "h.npz")
    wanted = accelerator.to_floats(
        brds.hw.run(accelerator, accelerator.to_words(given["long"][:, None])).h
    )
    assert np.array_equal(h["long"], wanted[:, 0]) and np.array_equal(h["short"][0], h["long"][:40])

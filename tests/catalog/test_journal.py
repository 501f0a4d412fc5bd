from pathlib import Path

import numpy as np
import pytest

from bluesky_cur._catalog._journal import JournalReader, JournalWriter


def write(path, *docs):
    journal = JournalWriter(path)
    for doc in docs:
        journal.append("event", doc)
    journal.close()
    return path


def read(path):
    return [doc for _, doc in JournalReader(path)]


def test_numbers_and_arrays_come_back_bit_for_bit(tmp_path):
    floats = [np.nan, np.inf, -np.inf, -0.0, 5e-324, 0.1 + 0.2, np.float32(0.1), np.float64(1 / 3)]
    arrays = [
        np.array(floats),
        np.arange(6, dtype=">u2").reshape(2, 3).T,
        np.array([True, False]),
        np.empty((0, 3), "f4"),
    ]
    (doc,) = read(write(tmp_path / "run", {"floats": floats, "arrays": arrays, "seed": 2**100}))
    assert np.array(doc["floats"]).tobytes() == np.array(floats).tobytes()
    assert doc["seed"] == 2**100
    for stored, array in zip(doc["arrays"], arrays, strict=True):
        assert (stored.dtype, stored.shape, stored.tobytes()) == (array.dtype, array.shape, array.tobytes())


def test_values_that_json_lacks_are_kept_as_text_or_lists(tmp_path):
    odd = {
        "path": Path("a"),
        "set": {1},
        "keys": {(1, 2): b"x"},
        "names": np.array(["Fe\n"]),
        "n": np.int8(1),
    }
    assert read(write(tmp_path / "run", odd)) == [
        {"path": "a", "set": [1], "keys": {"(1, 2)": "x"}, "names": ["Fe\n"], "n": 1}
    ]


def test_a_growing_journal_yields_each_whole_line_once(tmp_path):
    content = write(tmp_path / "run", {"n": 0}, {"n": 1}).read_bytes()
    reader, seen = JournalReader(tmp_path / "growing"), []
    for size in 0, *range(content.index(b"\n") + 1, len(content) + 1):
        reader.path.write_bytes(content[:size])
        seen += [doc["n"] for _, doc in reader]
        assert seen == list(range(content[:size].count(b"\n") - 1))
    assert seen == [0, 1]


def test_reading_stops_with_a_warning_at_a_damaged_line(tmp_path):
    path = write(tmp_path / "run", {"n": 0}, {"n": 1}, {"n": 2})
    path.write_bytes(path.read_bytes().replace(b'"n":1', bytes(5)))
    with pytest.warns(RuntimeWarning, match="damaged"):
        assert read(path) == [{"n": 0}]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{"bluesky_cur_journal":2}\n', "format 2. Upgrade"),
        (b"\x89HDF\r\n", "not the journal"),
        (b"[]", "not the"),
    ],
)
def test_other_files_are_refused(tmp_path, content, message):
    (tmp_path / "run").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "run")

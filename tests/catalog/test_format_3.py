"""A run of format 3: flown with a free dwell, carried on from an aborted one, with its damage corrected.

Every later release must open it as it was, so the files in format_3/ are never made anew.
"""

import gzip
import json
from dataclasses import asdict
from pathlib import Path

import numpy as np

from bluesky_cur import load_result
from bluesky_cur.core._analysis import Analysis
from tests.catalog.test_format_1_kinds import assert_figures, assert_history

STORED = Path(__file__).parent / "format_3"


def test_it_gives_what_it_gave_at_the_time_and_nothing_is_fitted(tmp_path, monkeypatch):
    monkeypatch.delattr(Analysis, "__init__")
    journal = tmp_path / "run.jsonl"
    journal.write_bytes(gzip.decompress((STORED / "run.jsonl.gz").read_bytes()))
    result, told = load_result(journal), json.loads((STORED / "told.json").read_text())
    with np.load(STORED / "result.npz") as arrays:
        for name, expected in arrays.items():
            # Another machine's BLAS may round the last digits differently.
            np.testing.assert_allclose(getattr(result, name), expected, rtol=1e-10, atol=1e-12, err_msg=name)
    assert_figures(result, told["figures"])
    assert_history(result.history, told["history"])
    np.testing.assert_equal({name: asdict(result.damage)[name] for name in told["damage"]}, told["damage"])
    assert result.damage.corrected and result.settings["dwell"]

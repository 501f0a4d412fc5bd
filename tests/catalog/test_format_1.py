"""A phantom's run as release 0.1 stored it, with flown images and stepped spectra.

Every later release must open it, so the files in format_1/ are never made anew.
"""

import gzip
from pathlib import Path

import numpy as np

from bluesky_cur import load_result

STORED = Path(__file__).parent / "format_1"


def test_a_run_in_format_1_gives_the_result_that_it_gave_at_the_time(tmp_path):
    journal = tmp_path / "run.jsonl"
    journal.write_bytes(gzip.decompress((STORED / "run.jsonl.gz").read_bytes()))
    result = load_result(journal)
    assert result.stop_reason == "threshold"
    assert not result.measured.all()
    with np.load(STORED / "result.npz") as expected:
        for name, value in expected.items():
            # Another machine's BLAS may round the last digits of the cube differently.
            np.testing.assert_allclose(getattr(result, name), value, rtol=1e-10, err_msg=name)

import pickle
import sys
from pathlib import Path

from bluesky.callbacks.zmq import Publisher
from bluesky.plans import count

from tests.integration.processes import LOOPBACK, free_ports, running, wait_until
from tests.plan.scans import TINY, Scan, assert_same
from tests.plan.test_drift import FOLLOW, moving


def test_another_process_follows_consecutive_runs(tmp_path):
    inward, outward = (f"{LOOPBACK}:{port}" for port in free_ports(2))
    scans = stepped, aborted, flown, followed = (
        Scan(sample=TINY),
        Scan("array"),
        Scan("file", tmp_path),
        moving(),
    )
    follower = Path(__file__).with_name("follower.py")
    with running(sys.executable, follower, inward, outward, cwd=tmp_path) as process:
        publisher = Publisher(inward)
        for scan in scans:
            scan.RE.subscribe(publisher)
        # 0MQ drops what is sent before the sockets have joined.
        wait_until(lambda: stepped.RE(count([])) and (tmp_path / "heard").exists(), process)
        stepped.run(unit="line")
        aborted.run_until_pause(lambda msg: aborted.bl.exposure_count > 150, unit="line")
        aborted.RE.abort()
        stepped.RE(count([stepped.bl.det]))
        flown.run(unit="line", threshold=0.1, resume_from=aborted.callback.result)
        assert followed.run(**FOLLOW, unit="line").registered
        wait_until((tmp_path / followed.callback.result.uid).exists, process)
        publisher.close()
    for scan, reason in zip(scans, ["threshold", "interrupted", "threshold", "threshold"], strict=True):
        here = scan.callback.result
        there = pickle.loads((tmp_path / here.uid).read_bytes())
        assert (there.uid, there.stop_reason, there.fraction) == (here.uid, reason, here.fraction)
        assert_same(there, here, exact=True)

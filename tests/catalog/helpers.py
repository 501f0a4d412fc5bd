import time

import numpy as np
from event_model import compose_run


def eventually(condition):
    """Wait until `condition()` is true, and return it."""
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.4)
    return value


def run_documents(columns, *, metadata=None, dtype="number", stream="primary"):
    """Return the documents of a run with one stream, made of `columns` of values."""
    run = compose_run(metadata=metadata)
    keys = {
        key: {
            "source": "test",
            "dtype": "array" if np.ndim(values[0]) else dtype,
            "shape": [*np.shape(values[0])],
        }
        for key, values in columns.items()
    }
    descriptor = run.compose_descriptor(name=stream, data_keys=keys)
    rows = [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
    events = [descriptor.compose_event(data=row, timestamps=dict.fromkeys(row, 0)) for row in rows]
    return [
        ("start", run.start_doc),
        ("descriptor", descriptor.descriptor_doc),
        *(("event", event) for event in events),
        ("stop", run.compose_stop()),
    ]


def feed(callback, documents):
    """Send documents to `callback`, and return the uid of the first."""
    for name, doc in documents:
        callback(name, doc)
    return documents[0][1]["uid"]


def column(run, key, stream="primary"):
    return run[stream].read()[key].values.tolist()


def has_table(catalog, uid, stream):
    return uid in list(catalog) and catalog[uid].base.get((stream, "internal")) is not None

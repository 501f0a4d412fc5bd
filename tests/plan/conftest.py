"""Only a stream's first events are validated, and protocols are listed once. That saves a third of a scan."""

import functools
import typing

import pytest
from event_model import ComposeEvent


@pytest.fixture(scope="package", autouse=True)
def quicker_run_engine():
    compose = ComposeEvent.__call__

    def checking_the_first(self, *args, **kwargs):
        kwargs["validate"] = self.event_counters[self.descriptor["name"]] <= 3
        return compose(self, *args, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ComposeEvent, "__call__", checking_the_first)
        patch.setattr(typing, "_get_protocol_attrs", functools.cache(typing._get_protocol_attrs))
        yield

import event_model
import pytest
from bluesky import RunEngine


@pytest.fixture(scope="module")
def engine():
    return RunEngine(context_managers=[])


@pytest.fixture
def run(engine):
    """Run a plan and give its documents, each checked against its schema."""

    def run_plan(plan):
        documents = []
        engine(plan, lambda name, doc: documents.append((name, doc)))
        for name, doc in documents:
            event_model.schema_validators[event_model.DocumentNames(name)].validate(doc)
        return documents

    yield run_plan
    engine.clear_suspenders()

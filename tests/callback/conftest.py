from tests.plan.conftest import quicker_run_engine  # noqa: F401

from tests.catalog.conftest import private_home  # noqa: F401
from tests.plan.conftest import quicker_run_engine  # noqa: F401

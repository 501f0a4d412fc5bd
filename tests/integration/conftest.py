from tests.catalog.conftest import private_home  # noqa: F401

"""The message for a missing optional package."""

from importlib.util import find_spec


def require(module: str) -> None:
    if find_spec(module) is None:
        raise ModuleNotFoundError(
            f'{module} is not installed. Run pip install ".[sim]" in the bluesky-cur checkout.', name=module
        )

"""Storing runs in Tiled, and reading them back."""

from ._open import open_catalog
from ._results import error_history, load_result, run_table
from ._stored_run import documents
from ._writer import CatalogWriter

__all__ = ["CatalogWriter", "documents", "error_history", "load_result", "open_catalog", "run_table"]

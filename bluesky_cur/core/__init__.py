"""The method, in numpy and scipy alone. Internal: use the names that `bluesky_cur` exports."""

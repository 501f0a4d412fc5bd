"""``python -m bluesky_cur``."""

from ._cli import main

raise SystemExit(main())

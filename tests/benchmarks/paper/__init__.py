"""The experiments of "Blind error estimation for CUR approximation"; see docs/paper.md."""

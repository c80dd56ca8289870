"""The experiments behind docs/findings.md, which scripts/findings.py runs."""

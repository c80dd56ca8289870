"""The stored form of results: writing, growing and reading it. Nothing else knows the manifest."""

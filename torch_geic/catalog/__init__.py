"""One record for each algorithm, metric and VAD error, with all that the package knows of it. It loads no torch."""

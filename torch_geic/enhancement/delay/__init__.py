"""Step 1: finding how far the echo lags the feed, and moving the feed to match."""

"""Step 2: subtracting the echo that the feed predicts."""

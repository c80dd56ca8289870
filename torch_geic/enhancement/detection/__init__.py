"""Step 3: estimating the talker's share of each time-frequency bin."""

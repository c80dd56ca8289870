"""Step 4: combining several microphones with the paper's filters."""

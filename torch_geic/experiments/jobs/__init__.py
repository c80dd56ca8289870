"""Planning and running a sweep: from its settings to batches, and from their columns to the stored parts."""

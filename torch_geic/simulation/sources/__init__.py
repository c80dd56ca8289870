"""What the talkers say and the noise source emits, and when each is on."""

"""What loudspeakers and microphones do to a signal, and how wrongly an array is steered."""

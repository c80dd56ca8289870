"""How sound gets from a source to the microphones: simulated and measured rooms, and diffuse noise."""

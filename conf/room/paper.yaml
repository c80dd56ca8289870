size: [5.0, 5.0, 3.0]  # metres
reflection: 0.15       # the walls' amplitude reflection coefficient
t60: null              # seconds; takes the place of reflection
taps: auto             # response length; null lasts the whole T60; auto is 128, or null once t60 is set
randomisation: 0.13    # metres by which an image is displaced at most, along each axis
highpass: 50.0         # Hz, for responses longer than one period of it; null for none
backend: torch         # or pyroomacoustics
responses: null        # for room=measured

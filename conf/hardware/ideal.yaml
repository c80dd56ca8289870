# The faults of a real device, all switched off. docs/simulation.md says what each does.
delay: 0.0                  # seconds by which the loudspeaker lags the feed
drift_ppm: 0.0              # how fast that delay grows
limiter_db: null            # against the feed's RMS
loudspeaker_highpass: null  # Hz
loudspeaker_eq_db: 0.0      # the spread of a random frequency response
movement_db: null           # a moving reflection, against the echo
rumble_db: null             # noise below 100 Hz, against the other noise
mic_highpass: null          # Hz
mic_eq_db: 0.0
gate_db: null               # against the microphone's RMS
clip_db: null               # against the microphone's peak

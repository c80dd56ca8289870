pattern: double_talk  # noise alone, then the talker and the loudspeakers together
duration: 10.0        # seconds
onset: 0.5            # the share of the duration at which double talk starts
turn: 1.25            # seconds that a turn of a conversation lasts, roughly

"""The way in for whole recordings: reading, enhancing block by block, writing and reporting.

A recording is cut into blocks of up to 20 s with 1.5 s of context on either side, so memory does not depend on its
length. Frames are 64 ms long, and levels and constant offsets do not matter. Each step is its package's `ahead`:

1. `delay`: whitened cross-correlations give the delay, its jumps and the clock drift. The feed is resampled to match.
2. `cancellation`: weighted least squares fits the echo path, and holds it through double talk.
3. `detection`: a network estimates a mask of the talker.
4. `array`: MWF_ext or the GEIC combines the cancelled microphones.
5. `postfilter`: the mask suppresses what is left.
"""

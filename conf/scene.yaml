# What a simulated scene is made of. The defaults are the paper's set-up; docs/simulation.md has the details.
defaults:
  - room: paper
  - array: paper
  - activity: double_talk
  - nonlinearity: cubic
  - _self_
  - hardware: ideal

seed: 0
sample_rate: 16000
speech: null            # a folder tree of speech; null is the synthetic talker
noise: null             # a file or a folder; null is synthetic babble
snr_db: 5.0             # speech over noise at the reference microphone
ser_db: 5.0             # speech over echo there, after the nonlinearity
sensor_noise_db: -40.0  # white noise at each microphone, against the noise source; null for none
feed_noise_db: 0.0      # white noise in each loudspeaker feed, against its speech; null for none
reference: 0            # the reference microphone
loudspeakers: 2
path_change: null       # the share of the duration at which the loudspeakers move
vary: {}                # settings to draw anew for each scene, as key: {low: , high: } or key: [options]

sources:
  distance: 1.0         # metres from the array's centre, for each source with no position below
  talker: null          # [x, y, z]
  noise: null           # [x, y, z]
  loudspeakers: null    # [[x, y, z], ...]
  move: 0.2             # metres that each loudspeaker moves at the path change

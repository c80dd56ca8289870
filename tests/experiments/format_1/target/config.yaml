seed: 0
sample_rate: 16000
speech: null
noise: null
snr_db: 5.0
ser_db: 5.0
sensor_noise_db: -40.0
feed_noise_db: 0.0
reference: 0
loudspeakers: 2
path_change: null
room:
  size:
  - 5.0
  - 5.0
  - 3.0
  reflection: 0.15
  t60: null
  taps: auto
  randomisation: 0.13
  highpass: 50.0
  backend: torch
  responses: null
array:
  mics: 2
  layout: linear
  centre:
  - 2.0
  - 1.85
  - 1.0
  spacing: 0.1
  positions: null
sources:
  distance: 1.0
  talker: null
  noise: null
  loudspeakers: null
  move: 0.2
activity:
  pattern: conversation
  duration: 2.0
  onset: 0.5
  turn: 1.25
nonlinearity:
  _target_: torch_geic.settings.nonlinearities.Cubic
  strength: 1.0
mode: labels
scenes: 2
points: 2
axes: {}
vad: null
alpha_s: null
alpha_e: null
beta_s: null
beta_e: null
gamma_s: null
gamma_e: null
labels: oracle
detectors: auto
errors_in: both
miss: null
false_alarm: null
burst: null
onset_delay: null
confusion: null
echo_paths:
- linear
- hammerstein
algorithms:
- geic
baselines: false
extra_algorithms:
  quieter:
    _target_: format_1_plugin.quieter
rank: 1
mu: 1.0
clamp: true
forgetting: null
start: null
past_frames: 0
future_frames: 0
expansion:
- 1
n_fft: 512
hop: 256
precision: single
output: null
device: auto
batch_size: auto
memory_gb: 2.0
compile: auto
shard: 0
shards: 1

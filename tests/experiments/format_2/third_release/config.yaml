seed: 0
sample_rate: 16000
speech: null
noise: null
snr_db: 5.0
ser_db: 5.0
sensor_noise_db: -40.0
feed_noise_db: 0.0
diffuse_share: 0.0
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
  material: null
  west: null
  east: null
  south: null
  north: null
  floor: null
  ceiling: null
array:
  mics: 2
  layout: linear
  centre:
  - 2.0
  - 1.85
  - 1.0
  spacing: 0.1
  positions: null
  pattern: omni
  facing: null
sources:
  distance: 1.0
  talker: null
  noise: null
  loudspeakers: null
  move: 0.2
  pattern: omni
  talker_speed: 0.0
  talker_end: null
activity:
  pattern: conversation
  duration: 2.0
  onset: 0.5
  turn: 1.25
nonlinearity:
  _target_: torch_geic.settings.nonlinearities.Cubic
  strength: 1.0
hardware:
  delay: 0.0
  drift_ppm: 0.0
  limiter_db: null
  loudspeaker_highpass: null
  loudspeaker_eq_db: 0.0
  movement_db: null
  rumble_db: null
  mic_highpass: 100.0
  mic_eq_db: 0.0
  gate_db: null
  clip_db: null
steering_error:
  degrees: 5.0
  gain_db: 0.0
  phase: 0.0
vary: {}
mode: labels
scenes: 2
points: null
axes:
  diffuse_share:
  - 0
  - 0.3
  labels:
  - oracle
  - detector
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
miss:
- 0.0
- 0.2
false_alarm: null
burst: null
onset_delay: null
confusion: null
echo_paths:
- hammerstein
algorithms:
- geic
- mwf_ext
baselines: false
extra_algorithms: {}
rank: 1
mu: 1.0
clamp: true
forgetting: null
start: null
past_frames: 1
future_frames: 0
expansion:
- 1
n_fft: 1024
hop: 256
precision: double
output: null
device: auto
batch_size: auto
memory_gb: auto
compile: auto
accept_changed_code: false
shard: 0
shards: 1

# torch-geic sweep. A variable takes a number, a list, {start: , stop: , count: } or {low: , high: } to draw from.
defaults:
  - scene
  - filters
  - _self_
  - mode: model
  - study: null  # a ready-made sweep: tolerance, factors, arrays or detector
  - cluster: null

scenes: 16
points: null       # quasi-random draws in each cell of the grid; null is 256, or 1 if nothing is drawn
axes: {}           # further settings to cross, as key: [values]; a list in place of such a key's value does the same
forgetting: null   # null averages whole signals
shard: 0           # this job's share of the sweep, from 0
shards: 1

# mode=model: the six VAD factors. One left null follows the preset, or else is drawn from 0 to 1.
vad: null          # error_free, double_talk or microphones_only
alpha_s: null
alpha_e: null
beta_s: null
beta_e: null
gamma_s: null
gamma_e: null

# mode=labels: errors in the labels. With oracle labels and neither rate set, both are drawn from 0 to 0.5.
labels: oracle     # energy, detector, a .npz file, or {_target_: module.function}
detectors: auto    # separate, or joint, which tells only noise from activity
errors_in: both    # or speech, or echo: whose labels have the misses, false alarms and delay
miss: null         # share of active frames
false_alarm: null  # share of inactive frames
burst: null        # mean frames for which one chance holds; 1 by default
onset_delay: null  # frames missed at each onset
confusion: null    # share of frames in which speech and echo change labels
start: null        # with forgetting: the diagonal from which the paper's plain recursion starts

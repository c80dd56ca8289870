# @package _global_
# Another device in every scene. A list holds equally likely options, so null or 0 in it leaves a fault out at times.
defaults:
  - ideal@hardware
  - _self_

vary:
  hardware:
    delay: [{low: 0, high: 0.06}, {low: 0, high: 0.15}, {low: 0, high: 0.45}]
    drift_ppm: [0, 0, {low: -30, high: 30}, {low: -200, high: 200}]
    limiter_db: [null, {low: -3, high: 14}]
    loudspeaker_highpass: [null, {low: 80, high: 300}, {low: 200, high: 800}]
    loudspeaker_eq_db: {low: 1, high: 7}
    movement_db: [null, {low: -40, high: -20}, {low: -25, high: -5}]
    rumble_db: [null, null, null, {low: -5, high: 20}]
    mic_highpass: [null, {low: 40, high: 200}]
    mic_eq_db: {low: 0, high: 5}
    gate_db: [null, null, null, {low: -25, high: 0}]
    clip_db: [null, null, null, null, {low: -12, high: 0}]

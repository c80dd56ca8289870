# @package _global_
# A furnished office with a T60 of about 0.4 s, in which nothing is ideal. filters/office.yaml adds frames of the feed.
defaults:
  - paper@room
  - _self_

room:
  size: [6.0, 5.0, 3.0]
  taps: ${torch_geic.at_rate:4800,${sample_rate}}  # 0.3 s, by when the sound at 1 kHz has fallen by 45 dB
  west: glass_window
  east: studio_curtains
  south: wooden_lining
  north: curtains_velvet
  floor: linoleum_on_concrete
  ceiling: ceiling_fissured_tile
diffuse_share: 0.5
sources:
  pattern: subcardioid
  talker_speed: 0.05  # m/s, which is 25 cm in 5 s of double talk
steering_error:
  degrees: 5.0
  gain_db: 1.0
  phase: 5.0

# @package _global_
# What do misses cost in what is heard, beside the unprocessed microphone?
defaults:
  - override /mode: labels

scenes: 32
algorithms: [geic, geic_gj, geic_gevd, mwf_ext, unprocessed]
metrics: [si_sdr, estoi]
miss: [0, 0.05, 0.1, 0.2, 0.4]
burst: 5

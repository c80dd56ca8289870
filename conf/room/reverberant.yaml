defaults:
  - paper
  - _self_

t60: 0.3

defaults:
  - paper
  - _self_

mics: 4
layout: circular

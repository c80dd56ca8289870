# @package _global_
# Which of the six factors matters near a good detector? Each is drawn within 0.2 of its error-free value.
defaults:
  - override /activity: conversation

scenes: 32
points: 512
alpha_s: {low: 0, high: 0.2}
alpha_e: {low: 0.8, high: 1}
beta_s: {low: 0.8, high: 1}
beta_e: {low: 0.8, high: 1}
gamma_s: {low: 0, high: 0.2}
gamma_e: {low: 0.8, high: 1}

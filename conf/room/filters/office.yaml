# @package _global_
# What the filters need in room=office: a quarter of a second of the feed.
past_frames: 16

# The paper's room: the defaults of RoomSettings.
defaults:
  - /torch_geic_room@_here_

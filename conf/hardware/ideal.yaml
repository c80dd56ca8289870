# No fault of a real device: the defaults of HardwareSettings.
defaults:
  - /torch_geic_hardware@_here_

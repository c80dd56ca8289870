# torch-geic report. Its keys and defaults are those of ReportSettings.
defaults:
  - /torch_geic_report@_here_

"""From YAML files and `key=value` overrides to validated settings, for `configure` and for the command alike.

`overrides` rewrites what the user typed for Hydra, `composition` merges that with the `defaults` and with the files in
conf/, and `conversion` turns the result into the dataclasses of `torch_geic.settings`.
"""

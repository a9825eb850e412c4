"""The `model` section of a config, checked and turned into a `Declaration`. It needs no torch."""

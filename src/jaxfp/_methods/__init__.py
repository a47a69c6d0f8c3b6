"""One file per method. Each has `init` and `step`; see `base.Method`."""

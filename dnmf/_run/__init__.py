"""The life of one call: settings, survey, start, checkpoints, signals, recovery, results."""

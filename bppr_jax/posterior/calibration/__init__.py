"""Which inputs agree with what was observed: calibration and history matching."""

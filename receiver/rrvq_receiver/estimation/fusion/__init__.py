"""The default profile's prior before a measurement, and its smoothing after one."""

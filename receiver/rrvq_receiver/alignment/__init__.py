"""Which frame of the reference each picture is, and when it was on screen."""

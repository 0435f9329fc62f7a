"""From measured frames to a second's cause and score, and a run's summary."""

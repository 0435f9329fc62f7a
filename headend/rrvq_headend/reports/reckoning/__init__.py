"""From stored seconds to figures, incidents and verdicts."""

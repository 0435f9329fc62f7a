"""From the transport's payloads to access units, and from those to pictures."""

"""Faulty networks on demand: loss models, datagrams, playout and a relay."""

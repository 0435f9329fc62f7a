"""Prints the name that each place in a second's stored metrics reads back as."""

import tempfile

from release.released_database import load
from rrvq_common.storage.store import open_store

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, open_store(load(f"sqlite:///{folder}/a.db")) as s:
        # In this second each metric has its place, from 1, as its value.
        for name, place in s.load("clean", "one")[10].metrics.items():
            print(f"stored | {place - 1:.0f} | {name}")

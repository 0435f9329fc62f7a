"""The page of `rrvq compare --html`."""

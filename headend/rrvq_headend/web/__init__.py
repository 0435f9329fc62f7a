"""The web page and its JSON API. Only `serving` may be imported without FastAPI."""

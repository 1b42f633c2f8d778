"""The sources of trials. Each is a `Source`, and `search.py` lists them."""

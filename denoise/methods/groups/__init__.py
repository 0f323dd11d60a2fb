"""The nonlocal method: groups of similar patches, shrunk jointly."""

"""Stage 1: a photo in, framed faces out. It knows nothing of who is enrolled."""

"""Finding faces in photos, and bringing them to a common frame."""

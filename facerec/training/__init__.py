"""Making and changing a gallery's contents, with the first two stages."""

"""TIFF, page by page."""

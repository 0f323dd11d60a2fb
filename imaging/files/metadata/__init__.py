"""Metadata, carried as bytes from one file to another."""

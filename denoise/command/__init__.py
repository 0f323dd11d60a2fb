"""The `denoise` command."""

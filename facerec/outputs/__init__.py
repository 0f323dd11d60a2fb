"""Matches in the forms that people read: lines, annotated photos, a page, and explanations."""

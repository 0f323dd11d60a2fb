"""Stage 2: framed faces in, unit vectors out. It knows nothing of labels or solvers."""

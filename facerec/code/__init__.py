"""Stage 3: vectors in, evidence out, by sparse coding. It knows nothing of photos."""

"""Stage 3: faces in, names out, by sparse coding. It knows nothing of files or detectors."""

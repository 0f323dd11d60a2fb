"""The experiments of the papers, each with the published figure beside ours."""

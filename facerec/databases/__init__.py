"""Where faces come from: the research databases, and folders of people."""

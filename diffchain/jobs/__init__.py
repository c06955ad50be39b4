"""From a spec to a finished run on disk. The command line calls these and prints what they give."""

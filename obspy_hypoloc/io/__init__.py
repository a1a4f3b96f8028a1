"""One module per file format. ObsPy imports these to detect formats, so they stay light."""

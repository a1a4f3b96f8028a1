"""ObsPy objects to plain records, and results back to ObsPy objects."""

"""The public functions: ObsPy objects in, ObsPy objects out."""

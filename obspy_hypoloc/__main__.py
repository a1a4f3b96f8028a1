"""``python -m obspy_hypoloc`` is ``hypoloc``."""

from obspy_hypoloc.cli.main import main

if __name__ == "__main__":
    main(prog_name="hypoloc")

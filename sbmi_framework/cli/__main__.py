"""Entry point for `python -m sbmi_framework.cli`, which is equivalent to `sbmi`."""

from . import main

if __name__ == "__main__":
    main(prog_name="sbmi")

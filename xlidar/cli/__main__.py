"""Run the command as ``python -m xlidar.cli``."""

from xlidar.cli import main

if __name__ == "__main__":
    main(prog_name="xlidar")

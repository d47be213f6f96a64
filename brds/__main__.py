"""`python -m brds`."""

from brds.cli import main

if __name__ == "__main__":
    main()

"""`python -m diffchain` is the `diffchain` command."""

from diffchain.cli import main

if __name__ == "__main__":
    main()

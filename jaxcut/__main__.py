"""`python -m jaxcut` is the `jaxcut` command."""

from jaxcut.cli import main

if __name__ == "__main__":
    raise SystemExit(main())

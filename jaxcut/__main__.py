"""`python -m jaxcut` is the `jaxcut` command."""

from jaxcut.cli import command

if __name__ == "__main__":
    command()

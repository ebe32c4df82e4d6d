"""`python -m jaxcut` is the `jaxcut` command."""

from jaxcut._cli import command

if __name__ == "__main__":
    command()

"""`python -m ppsjax`."""

from .cli.main import app

app(prog_name="ppsjax")

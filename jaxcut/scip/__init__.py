"""jaxcut as a helper in SCIP's solve."""

try:
    from jaxcut.scip._plugin import Plugin, Turn, attach
except ModuleNotFoundError as error:
    raise ImportError('this needs PySCIPOpt: pip install "jaxcut[scip]"') from error

__all__ = ["Plugin", "Turn", "attach"]

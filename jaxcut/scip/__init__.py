"""jaxcut as a separator in SCIP's tree."""

try:
    from jaxcut.scip._plugin import Plugin, attach
except ModuleNotFoundError as error:
    raise ImportError('this needs PySCIPOpt: pip install "jaxcut[scip]"') from error

__all__ = ["Plugin", "attach"]

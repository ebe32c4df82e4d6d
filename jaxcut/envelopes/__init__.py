"""The papers' mathematics on plain arrays, with the batch on the last axes.

"He" is Taotao He, New Relaxations for Composite Functions (2019). `lift` and `staircase` are the
two stages of `jaxcut.composite_cut`.
"""

from jaxcut.envelopes.composite import lift, staircase

__all__ = ["lift", "staircase"]

"""The root node: a loop of LPs and cuts, restarted each time that the box has been tightened."""

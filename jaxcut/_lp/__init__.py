"""Linear programs solved by HiGHS, with bounds proven from the duals."""

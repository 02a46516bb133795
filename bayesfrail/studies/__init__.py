"""Whatever fits many times: selection, and the comparison of approaches."""

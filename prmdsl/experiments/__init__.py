"""Many runs: on local cores or a cluster, saved as they end, summarised and plotted."""

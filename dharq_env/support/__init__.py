"""Tools that know nothing of the link: limits, compilation, files, threads and progress."""

"""Small tools that know nothing of sampling: arguments, files, limits, threads, randomness."""

"""How shots get drawn: on threads, on a cluster, and into a file that survives a crash."""
